"""Choose, among all optimal prices of a flow over time, those that are its marginal values.

Where a stock or a capacity just suffices, the optimum is degenerate and a whole range of prices fits. A
solver returns any of them, and Ipopt's are huge if the range is unbounded. The cost of one more unit of
supply is the highest price in the range: the length of the shortest path in the residual network that
disposes of that unit. If there is no such path, the lowest price is taken, which is the marginal value of one
unit less.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from phflow._common import Array
from phflow.discretization.schemes import Polynomials
from phflow.discretization.time_schemes import RELAXED, SLOPED, STEADY
from phflow.matrices import Incidence
from phflow.network import graph
from phflow.network.data import NetworkData
from phflow.network.rows import Edges
from phflow.program.expansion import Expansion, can_expand
from phflow.program.matrices import Matrices
from phflow.program.solution import Answer
from phflow.solvers.linear import HIGHS, LinearSolver
from phflow.solvers.program import LinearProgram
from phflow.symbolic.costs import Congestion
from phflow.tolerances import AT_ITS_BOUND

_MOST_SWEEPS = 300
_MOST_TURNS = 20  # of raising some prices and lowering others; two or three are usual


class _Arcs(NamedTuple):
    """Residual arcs as constraints on the rise of the prices: rise[tail] ≤ room + gain·rise[head]."""

    tail: Array
    head: Array
    gain: Array
    room: Array

    def only(self, kept: Array) -> _Arcs:
        return _Arcs(*(column[kept] for column in self))

    def mirrored(self) -> _Arcs:
        """Return the same constraints, written for the fall of the prices."""
        arcs = self.only(self.gain > 0)
        return _Arcs(arcs.head, arcs.tail, 1 / arcs.gain, arcs.room / arcs.gain)


def with_marginal_prices(network: Matrices, plan: Answer, are_proof: bool = False) -> Answer:
    """Return the plan with marginal prices. `network` must have no piecewise costs.

    With pipes, integers or commodities, the solver's prices stay. Prices that `are_proof` are dual feasible
    at every instant, and remain so. Others are dual feasible on average over each step.
    """
    if not can_expand(network) or network.extra is not None:
        return plan
    copies = STEADY if len(plan.prices.nodes) == 1 else RELAXED if are_proof else SLOPED
    expansion = Expansion(network, plan.mesh, copies)
    prices = np.zeros(expansion.root + 1)
    prices[: expansion.copied] = plan.prices.at_shares(copies.prices)[..., :-1].ravel()
    marginal = marginal_prices(expansion, expansion.network, expansion.amounts(plan), prices)
    rise = (marginal - prices)[: expansion.copied]
    with_root = np.pad(rise.reshape(len(plan.mesh) * len(copies), -1), ((0, 0), (0, 1)))
    by_copy = Polynomials.of(plan.mesh.ends, copies.prices, with_root)
    raised = plan.prices.values + by_copy.at_shares(plan.prices.nodes)
    return replace(plan, prices=replace(plan.prices, values=raised))


def _reduced_costs(edges: Edges, amounts: Array, prices: Array) -> Array:
    reduced = edges.slope - prices[edges.tail] + edges.gain * prices[edges.head]
    curved = np.flatnonzero(edges.has_nonlinear_cost)
    if len(curved):
        inside = np.clip(amounts, edges.lower, edges.capacity)[curved]
        reduced[curved] += np.nan_to_num(Congestion.of(edges, curved).slope(inside))
    return reduced


def marginal_prices(expansion: Expansion, static: Matrices, amounts: Array, prices: Array) -> Array:
    """Return the marginal prices. `static` is the expansion's network, perhaps with other numbers."""
    edges, root, prices = static.edges, expansion.root, np.array(prices)
    if edges.is_discrete or expansion.source.extra is not None or not np.isfinite(prices).all():
        return prices
    cycles = np.flatnonzero((edges.tail >= expansion.copied) & (edges.tail < root))
    prices[edges.tail[cycles]] += _reduced_costs(edges, amounts, prices)[cycles]  # a plan has none for these
    near = AT_ITS_BOUND * expansion.usual_amounts(amounts)
    return highest_prices(static, amounts, prices, near, root, expansion.times)


def highest_prices(
    static: NetworkData,
    amounts: Array,
    prices: Array,
    near: Array | float,
    root: int,
    times: Array | None = None,
) -> Array:
    """Return the highest optimal prices, or the lowest at nodes where there is no highest.

    The price of the node `root` stays as it is. An amount within `near` of a bound counts as being at it.
    """
    edges = static.edges
    can_rise, can_fall = amounts < edges.capacity - near, amounts > edges.lower + near
    # The duals of side rows, such as ramps, are not known here. So their edges count as between their bounds.
    if (side := getattr(static, "side", None)) is not None:
        can_rise[side.matrix.column] = can_fall[side.matrix.column] = True
    ties = can_rise & can_fall & (edges.gain > 0)
    component = graph.components(len(prices), edges.tail[ties], edges.head[ties])
    rise = np.where(component == component[root], 0.0, np.nan)  # NaN: not yet known

    is_open = np.isnan(rise[edges.tail]) | np.isnan(rise[edges.head])
    reduced = _reduced_costs(edges, amounts, prices) * ~(can_rise & can_fall)
    head = np.where(edges.gain > 0, edges.head, root)
    forward = _Arcs(edges.tail, head, edges.gain, np.maximum(reduced, 0))
    back = forward._replace(room=np.maximum(-reduced, 0)).only(is_open & can_fall).mirrored()
    arcs = _Arcs(*map(np.append, forward.only(is_open & can_rise), back))
    for _ in range(_MOST_TURNS):
        if not (unknown := np.isnan(rise).sum()):
            break
        rise = _highest(arcs, rise, times)
        rise = -_highest(arcs.mirrored(), -rise, times)
        arcs = arcs.only(np.isnan(rise[arcs.tail]) | np.isnan(rise[arcs.head]))
        if np.isnan(rise).sum() == unknown:
            # These nodes are cut off, so only differences matter: each component's first gets the price 0.
            left = np.flatnonzero(np.isnan(rise))
            component = graph.components(len(rise), arcs.tail, arcs.head)
            firsts = left[np.unique(component[left], return_index=True)[1]]
            rise[firsts] = -prices[firsts] * edges.lossless
    return prices + np.nan_to_num(rise)


def _highest(arcs: _Arcs, rise: Array, times: Array | None) -> Array:
    """Fill in the highest possible rise of each node that has a path to a node whose rise is known."""
    arcs = changed = arcs.only(np.isnan(rise[arcs.tail]))
    least = np.where(np.isnan(rise), np.inf, rise)
    for _ in range(_MOST_SWEEPS):  # of Bellman and Ford
        before = np.array(least)
        np.minimum.at(least, changed.tail, changed.room + changed.gain * least[changed.head])
        changed = arcs.only((least < before)[arcs.head])
        if not len(changed.tail):
            return np.where(np.isinf(least), np.nan, least)
    return _by_linear_program(arcs, np.array(rise), times)


def _by_linear_program(arcs: _Arcs, rise: Array, times: Array | None) -> Array:
    """Do the work of `_highest` by an LP, where Bellman and Ford's algorithm needs too many sweeps.

    That happens on long chains of stock, and on cycles that lose a little each time around.
    """
    nodes, ends = np.unique(np.append(arcs.tail, arcs.head), return_inverse=True)
    (tail, head), is_known = np.split(ends, 2), ~np.isnan(rise[nodes])
    leads_there = graph.reachable(is_known, head, tail)
    wanted = leads_there & ~is_known
    if wanted.any():
        # Send a unit from each unknown node to the known ones at least cost. The duals are the rises.
        arcs, tail, head = arcs.only(leads_there[head]), tail[leads_there[head]], head[leads_there[head]]
        cost, zeros = arcs.room + arcs.gain * np.nan_to_num(rise[arcs.head]), np.zeros(len(tail))
        matrix = Incidence(len(nodes), tail, head, arcs.gain * wanted[head])
        row_times = np.where(wanted, 0.0 if times is None else times[nodes], np.nan)
        program = LinearProgram(
            cost, zeros, zeros + np.inf, matrix, 1.0 * wanted, 1.0 * wanted, row_times=row_times
        )
        solution = LinearSolver(HIGHS).solve(program)
        rise[nodes[wanted]] = solution.dual[wanted] if solution.found else 0.0
    return rise
