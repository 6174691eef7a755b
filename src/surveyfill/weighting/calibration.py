"""Newton's method for calibration, on cell sums, for many replicates at once."""

import numpy as np
from scipy import sparse

from surveyfill.grouping import Floats, divide, even_blocks, members

# A margin counts as met within this share of its target.
TOLERANCE = 1e-9
# The solver goes on to rounding error, so that a controlled total has no variance left.
_PRECISION = 1e-14
_ITERATIONS = 100
# Margins share their grand total, so the Hessian is singular without this.
_RIDGE = 1e-11


def calibrate(sums: Floats, controls: sparse.csr_array, targets: Floats) -> Floats:
    """Factors exp(x'λ) that bring Σ factor × sum × x to the targets (Deville and Särndal's raking).

    `sums` is cells × columns, `controls` holds x as cells × margins, and `targets` is margins × columns.
    The result, cells × columns, is the last iterate: the caller checks that the targets were met.
    """
    count = controls.shape[1]
    products = _products(controls)
    factors = np.ones_like(sums)
    for block in even_blocks(sums.shape[1], max(count**2, len(sums))):
        factors[:, block] = _solve(sums[:, block], controls, products, targets[:, block])
    return factors


def _products(controls: sparse.csr_array) -> sparse.csr_array:
    """Each cell's x x', flattened: margins² × cells."""
    cells, count = controls.shape
    bounds = controls.indptr.astype(np.intp)
    cell = np.repeat(np.arange(cells), np.diff(bounds))
    first, second = members(bounds, cell)
    position = controls.indices[first].astype(np.intp) * count + controls.indices[second]
    values = controls.data[first] * controls.data[second]
    return sparse.csr_array((values, (position, cell[first])), shape=(count**2, cells))


def _solve(sums: Floats, controls: sparse.csr_array, products: sparse.csr_array, targets: Floats) -> Floats:
    count = controls.shape[1]
    factors = np.ones_like(sums)
    active = np.arange(sums.shape[1])
    previous = np.full(len(active), np.inf)
    for _ in range(_ITERATIONS):
        weighted = sums[:, active] * factors[:, active]
        gaps = targets[:, active] - controls.T @ weighted
        worst = np.abs(gaps / targets[:, active]).max(axis=0)
        going = (worst > _PRECISION) & ((worst > TOLERANCE / 10) | (worst < previous / 2))
        if not going.any():
            break
        active, previous, weighted, gaps = active[going], worst[going], weighted[:, going], gaps[:, going]
        hessian = (products @ weighted).T.reshape(-1, count, count)
        scale = divide(np.ones(1), np.sqrt(np.diagonal(hessian, axis1=1, axis2=2)))
        scaled = hessian * scale[:, :, None] * scale[:, None, :] + _RIDGE * np.eye(count)
        direction = np.linalg.solve(scaled, (gaps.T * scale)[:, :, None])[:, :, 0] * scale
        step = (controls @ direction.T) * (weighted > 0)
        # For the exponential, a step cut to log(1 + size) always lowers the dual objective. The cap
        # keeps the factors finite when the margins cannot be met.
        size = np.abs(step).max(axis=0)
        factors[:, active] *= np.exp(step * divide(np.minimum(np.log1p(size), 3), size))
    return factors
