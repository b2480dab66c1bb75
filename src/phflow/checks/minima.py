"""Lower bounds on ∫ min over x of [price(t)·x + cost(x)] dt, where the price is a polynomial.

A polynomial is a weighted mean of its Bernstein coefficients, its corners, and the least cost is concave
in the price. So the mean of the least costs at the corners bounds it from below. Each corner meets the
quantity's bounds, which are lines, at the share that its weight centres on.

Arrays run over pieces, corners and columns.
"""

from __future__ import annotations

import numpy as np

from phflow._common import Array
from phflow.checks.costs import minimizer
from phflow.discretization.schemes import hull, lagrange
from phflow.network.rows import Priced
from phflow.tolerances import TINY

_MOST_PARTS = 256
_FAR = 100  # times the largest flow: where the search along a user's cost function ends


def centres(corners: int) -> Array:
    """Return the mean position, in [0, 1], of the weight of each of this many Bernstein coefficients."""
    return np.arange(1, corners + 1) / (corners + 1)


def corners_of(shares: Array, values: Array) -> Array:
    """Return the Bernstein coefficients of the polynomials that have these values at `shares`."""
    first = values[:, :1]  # taken out, so that a constant stays exact
    return first + hull(shares) @ (values - first)


def least_linear(slope: Array, lower: Array, upper: Array, noise: Array, reach: Array) -> tuple[Array, Array]:
    """Return the mean of min slope·x over the corners, and where it is unbounded (`reach` is used there).

    A slope within `noise` is a solver's rounding, which a distant bound must not magnify either.
    """
    best, is_real = np.where(slope > 0, lower, upper), np.abs(slope) > noise[:, None]
    is_endless = is_real & np.isinf(best)
    nearer = np.clip(best, np.minimum(-reach[:, None], upper), np.maximum(reach[:, None], lower))
    return (slope * np.where(is_real & ~is_endless, best, nearer)).mean(axis=1), is_endless.max(axis=1)


def _least_at(rows: Priced, k: int, slope: Array, lower: Array, upper: Array, reach: float) -> Array:
    """Return the minimum of slope·x plus the nonlinear cost of row k."""
    if k in rows.function:
        from phflow.symbolic.elementwise import on_arrays

        values, far = on_arrays(rows.function[k]), _FAR * (reach or 1.0)
        lower, upper = np.where(np.isinf(lower), -far, lower), np.where(np.isinf(upper), far, upper)
        x = minimizer(values, slope, lower, upper, steps=60)
        return values(x) + slope * x
    coefficient, power = rows.coefficient[k], rows.power[k]
    with np.errstate(over="ignore", invalid="ignore"):
        level = (np.abs(slope) / (coefficient * power)) ** (1 / (power - 1))
        x = np.clip(-np.sign(slope) * level, lower, upper)
        return slope * x + coefficient * np.abs(x) ** power


def _rise(bound: Array) -> Array:
    return np.subtract(bound[:, -1], bound[:, 0], out=np.zeros(len(bound)), where=np.isfinite(bound[:, 0]))


def _in_parts(rows: Priced, k: int, slope: Array, bounds: list[Array], parts: Array, reach: float) -> Array:
    """Return the mean minimum for row k, with each piece cut into `parts`. Data are given at the centres."""
    shares, piece = centres(slope.shape[1]), np.repeat(np.arange(len(parts)), parts)
    before = np.arange(len(piece)) - np.repeat(np.cumsum(parts) - parts, parts)
    at = (before[:, None] + shares) / parts[piece, None]
    inside = np.einsum("kij,kj->ki", lagrange(shares, at), slope[piece])
    along = (at - shares[0]) / (shares[-1] - shares[0])
    lower, upper = ((bound[piece, :1] + along * _rise(bound)[piece, None]).ravel() for bound in bounds)
    least = _least_at(rows, k, corners_of(shares, inside[:, :, None]).ravel(), lower, upper, reach)
    return np.bincount(piece, least.reshape(at.shape).mean(axis=1), len(parts)) / parts


def least_curved(
    rows: Priced, slope: Array, bounds: list[Array], lengths: Array, reach: float, accuracy: float
) -> Array:
    """Return a lower bound on the integral for each nonlinear row, within about `accuracy` in total."""
    curved = np.flatnonzero(rows.has_nonlinear_cost).tolist()

    def integrals(parts: Array) -> Array:
        found = [
            _in_parts(rows, k, slope[:, :, k], [bound[:, :, k] for bound in bounds], parts[:, j], reach)
            for j, k in enumerate(curved)
        ]
        return lengths * np.column_stack(found)

    whole = np.ones((len(lengths), len(curved)), dtype=int)
    halved = integrals(2 * whole)
    missed = np.cbrt(np.nan_to_num(np.abs(halved - integrals(whole)), posinf=0) * 4 / 3)
    # n parts miss 1/n² of what the whole piece does.
    parts = np.clip(np.ceil(missed * np.sqrt(missed.sum() / max(accuracy, TINY))), 2, _MOST_PARTS)
    return halved if parts.max() == 2 else integrals(parts.astype(int))
