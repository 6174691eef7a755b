PYTHON ?= python3
# pip compiles bytecode as it installs. Without it, Prefect's server starts slowly every time.
INSTALL = -m pip install --quiet --compile --constraint constraints.txt

.PHONY: demo test lint bench

demo: .venv-demo/installed
	.venv-demo/bin/surveyfill demo

# The tests run side by side, so more threads would only compete.
test: .venv/installed
	POLARS_MAX_THREADS=1 .venv/bin/pytest -n auto --dist worksteal

# mypy and import-linter cannot see through the package mapping, so they check an installed copy.
lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/python .ci/check_installed.py

bench: .venv-demo/installed
	.venv-demo/bin/python benchmarks/chain.py

.venv-demo/installed: pyproject.toml constraints.txt
	@echo "Installing surveyfill in .venv-demo, which takes a few minutes the first time"
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python $(INSTALL) --editable .
	touch $@

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	.venv/bin/python $(INSTALL) --editable '.[dask,test,lint]'
	touch $@
