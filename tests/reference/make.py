"""Write the generated surveys, and have R compute the expected values."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import surveyfill

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from support import survey  # noqa: E402

frame, margins = survey(seed=1, strata=5, psus=3, size=24)
frame.write_csv(HERE / "survey.csv")
margins.write_csv(HERE / "margins.csv")

elements = survey(seed=2, strata=4, psus=1, size=30, missing=0)[0]
population = np.array([30, 50, 400, 3000])[elements["stratum"] - 1]
elements = elements.select(
    "stratum", "sex", "income", "rent", "tenure", population=population, w=population / 30
)
elements.write_csv(HERE / "elements.csv")

with tempfile.TemporaryDirectory() as folder:
    run = surveyfill.run(HERE / "fractional.yaml", out=f"{folder}/out", store=f"{folder}/store", direct=True)
    pl.read_parquet(run.out / "microdata.parquet").write_csv(f"{folder}/microdata.csv")
    pl.DataFrame({"c": run.manifest["replicates"]["coefficients"]}).write_csv(f"{folder}/coefficients.csv")
    subprocess.run(["Rscript", "expected.R", folder], cwd=HERE, check=True)
