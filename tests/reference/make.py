"""Write the generated surveys, and have R compute the expected values."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from scipy.linalg import hadamard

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

complete = survey(seed=3, strata=12, psus=2, size=12, missing=0)[0].drop("id", "responded")
# Fay's weights, each disturbed a little, as a publisher's own weighting would.
signs = hadamard(16)[complete["stratum"]] * (3 - 2 * complete["psu"].to_numpy()[:, None])
factors = (1 + signs / 2) * np.random.default_rng(3).uniform(0.95, 1.05, signs.shape)
supplied = pl.DataFrame(
    (complete["w"].to_numpy()[:, None] * factors).round(1), [f"rep{r}" for r in range(1, 17)]
)
complete.with_columns(*supplied, population=30 * pl.col("stratum")).write_csv(HERE / "complete.csv")
for script in ("statistics.R", "models.R", "tables.R"):
    subprocess.run(["Rscript", script], cwd=HERE, check=True)

with tempfile.TemporaryDirectory() as folder:
    run = surveyfill.run(HERE / "fractional.yaml", out=f"{folder}/out", store=f"{folder}/store", direct=True)
    pl.read_parquet(run.out / "microdata.parquet").write_csv(f"{folder}/microdata.csv")
    pl.DataFrame({"c": run.manifest["replicates"]["coefficients"]}).write_csv(f"{folder}/coefficients.csv")
    subprocess.run(["Rscript", "expected.R", folder], cwd=HERE, check=True)
