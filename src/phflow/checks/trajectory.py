"""The independent check of a controlled System: SciPy integrates each element anew from its start."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

from phflow._common import Array
from phflow.checks.costs import cost_size
from phflow.discretization.schemes import Polynomials
from phflow.systems.control import ControlProblem
from phflow.tolerances import ROUNDING, SMALL_BESIDE_LARGEST, USUAL_SYSTEM_COST

# The check's own integrator must be far more exact than any tolerance that it judges.
REPLAY_ACCURACY = 1e-11


@dataclass(frozen=True)
class TrajectoryResiduals:
    cost: float
    size: float
    excess: Array  # per element, relative to the range of each state
    work: Array  # per element: the energy supplied and dissipated


def replay(
    problem: ControlProblem, states: Polynomials, inputs: Polynomials, bounded: bool = True
) -> TrajectoryResiduals:
    """Integrate the system anew under these inputs, and return its cost and its violations.

    Unless `bounded`, only the dynamics are checked: not the bounds, nor the initial and final state.
    """
    numeric, ends = problem.system._numeric, states.ends
    roots, weights = np.polynomial.legendre.leggauss(5)
    shares, weights = (roots + 1) / 2, weights / 2
    claimed = states.at_shares(np.array([0.0, 1.0]))
    size = np.abs(claimed).max(axis=(0, 1))
    size = np.maximum(size, SMALL_BESIDE_LARGEST * size.max() or 1.0)
    # Each input as a polynomial in the share of its element, highest power first.
    powers = np.linalg.solve(np.vander(inputs.nodes), inputs.values)
    at_shares = inputs.at_shares(shares)
    costs, excess, work = np.zeros(len(claimed) + 1), np.zeros(len(claimed)), np.zeros((len(claimed), 2))
    lower, upper = problem._state_bounds
    for k, length in enumerate(np.diff(ends)):

        def rate(share: float, z: Array, k: int = k, length: float = length) -> Array:
            return length * numeric.rate(z[None], np.polyval(powers[k], share)[None])[0]

        accuracy = {"rtol": REPLAY_ACCURACY, "atol": ROUNDING * size}
        run = solve_ivp(rate, (0, 1), claimed[k, 0], "LSODA", [*shares, 1], **accuracy)
        if not run.success or not np.isfinite(run.y).all():
            excess[k] = np.inf
            continue
        z, times = run.y.T, ends[k] + length * shares
        beyond = np.maximum(lower - z, z - upper).max(axis=0) if bounded else 0.0
        excess[k] = (np.maximum(np.abs(z[-1] - claimed[k, 1]), beyond) / size).max()
        running = [
            float(problem._cost(*point)) for point in zip(z, at_shares[k], times.tolist(), strict=False)
        ]
        costs[k] = length * weights @ running
        work[k] = length * weights @ np.hstack(numeric.powers(z[:-1], at_shares[k])[2:])
    costs[-1] = float(problem._final_cost(claimed[-1, 1]))
    if bounded:
        excess[-1] = max(excess[-1], np.nan_to_num(np.abs(claimed[-1, 1] - problem._final) / size).max())
        excess[0] = max(excess[0], (np.abs(claimed[0, 0] - problem._initial) / size).max())
    return TrajectoryResiduals(float(costs.sum()), cost_size(costs, USUAL_SYSTEM_COST), excess, work)
