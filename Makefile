PYTHON ?= python3
# pip compiles bytecode as it installs. Without it, Prefect's server starts slowly every time.
INSTALL = -m pip install --quiet --compile --constraint constraints.txt
# The tests run side by side, so more threads would only compete. Many start the command, which
# is quicker from bytecode.
TEST = POLARS_MAX_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(1)/bin/pytest -n auto --dist worksteal

.PHONY: demo test lint bounds docs validate bench

demo: .venv-demo/installed
	.venv-demo/bin/surveyfill demo

test: .venv/installed
	$(call TEST,.venv)

# mypy and import-linter cannot see through the package mapping, so they check an installed copy.
lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/python .ci/check_installed.py

# The tests, with each dependency at the lowest version that pyproject.toml allows.
bounds:
	$(PYTHON) -m venv --clear .venv-bounds
	sed -nE 's/.*"([a-z][a-z0-9._-]*)(\[[a-z]+\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml > .venv-bounds/lowest.txt
	.venv-bounds/bin/python -m pip install --quiet --compile --constraint .venv-bounds/lowest.txt --editable '.[dask,test]'
	$(call TEST,.venv-bounds)

docs: .venv-demo/installed
	.venv-demo/bin/python -m docs.reference

validate: .venv-demo/installed
	.venv-demo/bin/python -m validation

bench: .venv-demo/installed .venv-svy/installed .venv-banff/installed
	.venv-demo/bin/python benchmarks/questionnaire.py --svy .venv-svy/bin/python
	.venv-demo/bin/python benchmarks/weighting.py .venv-svy/bin/python
	.venv-demo/bin/python benchmarks/chain.py
	.venv-demo/bin/python benchmarks/orchestration.py
	.venv-demo/bin/python benchmarks/chained.py
	.venv-demo/bin/python benchmarks/localisation.py .venv-banff/bin/python
	.venv-demo/bin/python benchmarks/imputation.py
	.venv-demo/bin/python benchmarks/waves.py
	.venv-demo/bin/python benchmarks/notebook.py
	.venv-demo/bin/python benchmarks/quantiles.py
	.venv-demo/bin/python benchmarks/replicates.py

# Each peer has an environment of its own, with the versions that it asks for.
.venv-svy/installed .venv-banff/installed: .venv-%/installed: benchmarks/peers.txt
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --compile --constraint $< $*
	touch $@

.venv-demo/installed: pyproject.toml constraints.txt
	@echo "Installing surveyfill in .venv-demo, which takes a few minutes the first time"
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python $(INSTALL) --editable .
	touch $@

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	.venv/bin/python $(INSTALL) --editable '.[dask,test,lint]'
	touch $@
