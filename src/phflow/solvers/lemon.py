"""LEMON's network simplex through pylmcf. It computes in 64-bit integers."""

from __future__ import annotations

import math
import os
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.deadline import TimeLimitExceeded, time_left
from phflow.matrices import Incidence
from phflow.network.graph import prices_by_distance, residual_arcs
from phflow.solvers import lemon_call
from phflow.solvers.program import LinearProgram, SolverResult, power_of_two
from phflow.tolerances import NEGLIGIBLE

_ROOM = 2.0**60  # sums stay below this, and so clear of LEMON's artificial cost of 2^62
_FACTORS = (1, 10**2, 10**4, 2**20, 10**6, 10**9)  # that may turn decimals or binary fractions into integers
_QUICK = 25_000, 100_000  # nodes and arcs; fewer take under a second, by which a call may be late
_LEAST_ARCS_PER_SECOND = 1000  # a hundredth of the usual speed
_MOST_SWEEPS = 8
_FINEST_COSTS = 8192  # rounded costs stay this many times below _ROOM, for the sums in `_feasible_potentials`
_DENSE = 50  # arcs per node, above which sifting pays
_MOST_SIFTINGS = 12
_WORTH_ROUNDING = 20_000  # arcs; HiGHS solves fewer in a moment
_UNLIMITED = np.iinfo(np.int64).max


def is_network(program: LinearProgram) -> bool:
    """Return whether the program is a lossless network whose rows are all equations."""
    matrix = program.matrix
    if not isinstance(matrix, Incidence) or not len(matrix.tail):
        return False
    return bool(np.all(matrix.gain == 1)) and np.array_equal(program.row_lower, program.row_upper)


def _exact_factor(*columns: Array) -> float | None:
    """Return a power of ten or two that turns every finite value into an integer exactly, or None."""

    def fits(values: Array, factor: float) -> bool:
        whole = np.rint(values * factor)
        return bool(np.all((whole / factor == values) & ((np.abs(whole) < 2.0**53) | np.isinf(values))))

    for factor in _FACTORS:
        if all(fits(values[:64], factor) for values in columns) and all(fits(v, factor) for v in columns):
            return factor
    return None


def may_overrun(nodes: int, arcs: int) -> bool:
    """Return whether a call that cannot be interrupted could break the time limit on such a network."""
    return (nodes >= _QUICK[0] or arcs >= _QUICK[1]) and time_left() <= arcs / _LEAST_ARCS_PER_SECOND


def _run(tail: Array, head: Array, supply: Array, *by_arc: Array) -> tuple[Array, Array] | str:
    """Call LEMON; in a subprocess if it could break the time limit, because it cannot be interrupted."""
    arrays = tail, head, supply, *by_arc
    if not may_overrun(len(supply), len(tail)):
        return lemon_call.network_simplex(*arrays)
    command, paths = [sys.executable, "-P", lemon_call.__file__], {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        env = os.environ | paths
        run = subprocess.run(
            command, input=pickle.dumps(arrays), capture_output=True, env=env, timeout=time_left()
        )
    except subprocess.TimeoutExpired:
        raise TimeLimitExceeded from None
    return run.stderr.decode(errors="replace") if run.returncode else pickle.loads(run.stdout)


def _on_arcs(
    rows: Array, tail: Array, head: Array, supply: Array, *by_arc: Array
) -> tuple[Array, Array] | str:
    """Solve on the arcs in `rows`, with no flow on the others. LEMON needs them sorted by their ends."""
    rows = rows[np.argsort(tail[rows] * len(supply) + head[rows], kind="stable")]
    found = _run(tail[rows].astype(np.int32), head[rows].astype(np.int32), supply, *(x[rows] for x in by_arc))
    if isinstance(found, str):
        return found
    flow = np.zeros(len(tail), dtype=np.int64)
    flow[rows] = found[0]
    return flow, found[1]


def _sifted(tail: Array, head: Array, supply: Array, room: Array, cost: Array) -> tuple[Array, Array] | str:
    """Solve a dense network by sifting: start with a few arcs, and add those of negative reduced cost."""
    if len(tail) > max(_DENSE * len(supply), _QUICK[1]):
        few, is_chosen, rng = 4 * len(supply), np.zeros(len(tail), dtype=bool), np.random.default_rng(0)
        found: tuple[Array, Array] | str = "INFEASIBLE"
        for _ in range(_MOST_SIFTINGS):
            if isinstance(found, str):  # add the cheapest arcs, and random ones to reach every node
                if 8 * few > len(tail):
                    break
                is_chosen[np.argpartition(cost, few)[:few]] = True
                is_chosen[rng.integers(len(tail), size=2 * few)] = True
            if isinstance(found := _on_arcs(np.flatnonzero(is_chosen), tail, head, supply, room, cost), str):
                few *= 3
                continue
            reduced = cost + found[1][tail] - found[1][head]
            wanted = np.flatnonzero((reduced < 0) & ~is_chosen)
            if not len(wanted):
                return found
            is_chosen[wanted[np.argpartition(reduced[wanted], min(few, len(wanted) - 1))[:few]]] = True
    return _on_arcs(np.arange(len(tail)), tail, head, supply, room, cost)


def _feasible_potentials(matrix: Incidence, lower: Array, upper: Array, cost: Array) -> Array | None:
    """Return node potentials at which no arc of unlimited capacity has a negative reduced cost.

    Return None if a few sweeps of Bellman and Ford's algorithm find none.
    """
    up, down = upper == np.inf, lower == -np.inf
    if not np.any((up & (cost < 0)) | (down & (cost > 0))):
        return np.zeros(matrix.rows)
    if np.abs(cost).max() * _MOST_SWEEPS > 2.0**52:  # doubles would round their sums
        return None
    tail, head = residual_arcs(matrix.tail, matrix.head, up, down)
    return prices_by_distance(matrix.rows, tail, head, np.append(cost[up], -cost[down]), _MOST_SWEEPS)


def solve_integers(
    matrix: Incidence, supply: Array, lower: Array, upper: Array, cost: Array
) -> tuple[Array, Array] | str | None:
    """Return the optimal flows and prices, "infeasible", or None if the data do not fit LEMON.

    All values must be integers, stored as floats.
    """
    if (shift := _feasible_potentials(matrix, lower, upper, cost)) is None:
        return None
    cost = cost - matrix.transposed_times(shift) if shift.any() else cost
    # LEMON needs lower bounds of 0 and costs of 0 or more, so measure each flow from its cheaper bound.
    down = (cost < 0) | ((cost == 0) & (upper <= 0) & np.isinf(lower))
    anchor = np.where(down, upper, lower)
    two_way = np.flatnonzero(np.isinf(anchor))
    anchor[two_way] = 0
    lower = np.where(np.isinf(lower) & ~down, 0, lower)  # a reverse arc carries the negative flow
    limited = np.isfinite(upper) & np.isfinite(lower)
    width = np.where(limited, upper, 0) - np.where(limited, lower, 0)
    if np.abs(supply).sum() + 2 * np.abs(anchor).sum() + width.sum() > _ROOM:
        return None
    if np.abs(cost).max() * matrix.rows > _ROOM:
        return None
    start, balance = anchor.astype(np.int64), supply.astype(np.int64)
    shifted = np.flatnonzero(start)
    np.subtract.at(balance, matrix.tail[shifted], start[shifted])
    np.add.at(balance, matrix.head[shifted], start[shifted])
    if balance.sum():
        return "infeasible"
    room = np.where(limited, upper, 0).astype(np.int64) - np.where(limited, lower, 0).astype(np.int64)
    room[~limited] = _UNLIMITED
    tail = np.append(np.where(down, matrix.head, matrix.tail), matrix.head[two_way])
    head = np.append(np.where(down, matrix.tail, matrix.head), matrix.tail[two_way])
    room = np.append(room, np.full(len(two_way), _UNLIMITED))
    price = np.append(np.abs(cost), cost[two_way]).astype(np.int64)
    found = _sifted(tail, head, balance, room, price)
    if isinstance(found, str):
        return "infeasible" if "INFEASIBLE" in found else None
    moved, potentials = found
    flow = start + np.where(down, -1, 1) * moved[: len(cost)]
    flow[two_way] -= moved[len(cost) :]
    return flow.astype(float), shift - potentials


def with_whole_amounts(program: LinearProgram) -> tuple[LinearProgram, float] | None:
    """Return a network with its supplies and bounds scaled to integers, and the factor. None if none fits."""
    amounts = program.row_lower, program.lower, program.upper
    if not is_network(program) or (per_flow := _exact_factor(*amounts)) is None:
        return None
    supply, lower, upper = amounts if per_flow == 1 else (np.rint(values * per_flow) for values in amounts)
    return replace(program, row_lower=supply, row_upper=supply, lower=lower, upper=upper), per_flow


def in_whole_numbers(program: LinearProgram) -> tuple[LinearProgram, float, float] | None:
    """Return a network scaled to integers, with the factors on its flows and costs. None if none is exact."""
    if (whole := with_whole_amounts(program)) is None or (per_cost := _exact_factor(program.cost)) is None:
        return None
    return replace(whole[0], cost=np.rint(program.cost * per_cost)), whole[1], per_cost


def _solve_scaled(whole: LinearProgram, per_flow: float, per_cost: float) -> SolverResult | None:
    assert isinstance(whole.matrix, Incidence)
    found = solve_integers(whole.matrix, whole.row_lower, whole.lower, whole.upper, whole.cost)
    if isinstance(found, tuple):
        return SolverResult("optimal", "lemon", found[0] / per_flow, found[1] / per_cost)
    return SolverResult("infeasible", "lemon") if found else None


def solve_exactly(program: LinearProgram) -> SolverResult | None:
    whole = in_whole_numbers(program)
    return None if whole is None else _solve_scaled(*whole)


def solve_with_long_costs(program: LinearProgram) -> SolverResult | None:
    """Solve a large network whose costs, such as distances, have more digits than LEMON's integers hold.

    The costs are rounded to about fourteen digits. The solution is returned only if its complementarity gap
    under the true costs is negligible.
    """
    if len(program.cost) < _WORTH_ROUNDING or (amounts := with_whole_amounts(program)) is None:
        return None
    largest_sum = 2 * np.abs(program.cost).max() * max(len(program.row_lower), _FINEST_COSTS)
    per_cost = 1 / power_of_two(largest_sum / _ROOM)
    solution = _solve_scaled(replace(amounts[0], cost=np.rint(program.cost * per_cost)), amounts[1], per_cost)
    if solution is None or not solution.found:
        return solution
    reduced = program.cost - program.matrix.transposed_times(solution.dual)
    gap = program.gap(solution.x, solution.dual, reduced, program.row_lower)
    return solution if gap <= NEGLIGIBLE * program.objective_size(solution.x) else None


def solve_circulation(program: LinearProgram, prices: Array) -> SolverResult | None:
    """Return a minimum cost circulation, to about fifteen digits. The bounds must be finite and enclose 0.

    It serves as a search direction, so rounding the bounds inward to a fine grid changes no data of the
    user's: the flow is exactly conserved and within the bounds. Good `prices` act as a warm start, because
    LEMON gets the reduced costs.
    """
    width = float((program.upper - program.lower).sum())
    if not is_network(program) or not math.isfinite(width):
        return None
    assert isinstance(program.matrix, Incidence)
    reduced = program.cost - program.matrix.transposed_times(prices)
    grid = power_of_two(8 * width / _ROOM)
    cost_grid = power_of_two(2 * np.abs(reduced).max() * max(program.matrix.rows, 256) / _ROOM)
    lower, upper = np.ceil(program.lower / grid), np.floor(program.upper / grid)
    used = np.flatnonzero(upper > lower)
    x = np.zeros(len(reduced))
    if not len(used):
        return SolverResult("optimal", "lemon", x, prices)
    cost = np.rint(reduced[used] / cost_grid)
    matrix = program.matrix.columns(used)
    found = solve_integers(matrix, np.zeros(len(prices)), lower[used], upper[used], cost)
    if not isinstance(found, tuple):
        return None
    x[used] = found[0] * grid
    return SolverResult("optimal", "lemon", x, prices + found[1] * cost_grid)
