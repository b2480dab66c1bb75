"""Of all the prices that prove a flow over time optimal, those that are its marginal values.

Where a stock or a capacity just suffices, a whole range of prices fits, and a solver returns any of them:
Ipopt's lie far out in a range without end. What one more unit of supply adds to the cost is the highest
that fits: the cost of the cheapest way to be rid of that unit in the residual network. Where there is no
such way, the lowest is taken, which is what one unit less would cost.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from phflow._common import Array
from phflow.discretization.plan import TimedSolution
from phflow.discretization.schemes import Polynomials
from phflow.discretization.time_schemes import RELAXED, SLOPED, STEADY
from phflow.matrices import Incidence
from phflow.network import graph
from phflow.network.data import NetworkData
from phflow.network.rows import Edges
from phflow.program.expansion import Expansion, can_expand
from phflow.program.matrices import Matrices
from phflow.solvers.linear import HIGHS, LinearSolver
from phflow.solvers.program import LinearProgram
from phflow.symbolic.costs import Congestion
from phflow.tolerances import AT_ITS_BOUND

_MOST_SWEEPS = 300
_MOST_TURNS = 20  # of raising some prices and lowering others; two or three are usual


class _Arcs(NamedTuple):
    """Each allows the price at its tail to rise by `room`, plus `gain` times the rise at its head."""

    tail: Array
    head: Array
    gain: Array
    room: Array

    def only(self, kept: Array) -> _Arcs:
        return _Arcs(*(column[kept] for column in self))

    def mirrored(self) -> _Arcs:
        """The same for falling prices."""
        arcs = self.only(self.gain > 0)
        return _Arcs(arcs.head, arcs.tail, 1 / arcs.gain, arcs.room / arcs.gain)


def with_marginal_prices(network: Matrices, plan: TimedSolution, are_proof: bool = False) -> TimedSolution:
    """`network` has no piecewise costs. With pipes, integers or commodities, the solver's prices stay.

    Prices that `are_proof` fit the costs at every instant, and go on doing so. Others fit on average.
    """
    if not can_expand(network) or network.extra is not None:
        return plan
    copies = STEADY if len(plan.prices.nodes) == 1 else RELAXED if are_proof else SLOPED
    expansion = Expansion(network, plan.mesh, copies)
    prices = np.zeros(expansion.root + 1)
    prices[: expansion.copied] = plan.prices.at_shares(copies.prices)[..., :-1].ravel()
    marginal = marginal_prices(expansion, expansion.network, expansion.amounts(plan), prices)
    rise = (marginal - prices)[: expansion.copied]
    by_copy = Polynomials.of(
        plan.mesh.ends,
        copies.prices,
        np.pad(rise.reshape(len(plan.mesh) * len(copies), -1), ((0, 0), (0, 1))),
    )
    return replace(
        plan, prices=replace(plan.prices, values=plan.prices.values + by_copy.at_shares(plan.prices.nodes))
    )


def _reduced_costs(edges: Edges, amounts: Array, prices: Array) -> Array:
    reduced = edges.slope - prices[edges.tail] + edges.gain * prices[edges.head]
    curved = np.flatnonzero(edges.has_nonlinear_cost)
    if len(curved):
        inside = np.clip(amounts, edges.lower, edges.capacity)[curved]
        reduced[curved] += np.nan_to_num(Congestion.of(edges, curved).slope(inside))
    return reduced


def marginal_prices(expansion: Expansion, static: Matrices, amounts: Array, prices: Array) -> Array:
    """`static` is the expansion's network, or that with other costs, supplies and bounds."""
    edges, outside, prices = static.edges, expansion.root, np.array(prices)
    if edges.is_discrete or expansion.source.extra is not None or not np.isfinite(prices).all():
        return prices
    cycles = np.flatnonzero((edges.tail >= expansion.copied) & (edges.tail < outside))
    prices[edges.tail[cycles]] += _reduced_costs(edges, amounts, prices)[cycles]  # a plan has none for these
    near = AT_ITS_BOUND * expansion.usual_amounts(amounts)
    return highest_prices(static, amounts, prices, near, outside, expansion.times)


def highest_prices(
    static: NetworkData,
    amounts: Array,
    prices: Array,
    near: Array | float,
    outside: int,
    times: Array | None = None,
) -> Array:
    """The price of the node `outside` stays. An amount that is `near` a bound is at it."""
    edges = static.edges
    can_rise, can_fall = amounts < edges.capacity - near, amounts > edges.lower + near
    # The duals of side rows, such as ramps, are not known here. So their edges count as between their bounds.
    if (side := getattr(static, "side", None)) is not None:
        can_rise[side.matrix.column] = can_fall[side.matrix.column] = True
    ties = can_rise & can_fall & (edges.gain > 0)
    component = graph.components(len(prices), edges.tail[ties], edges.head[ties])
    rise = np.where(component == component[outside], 0.0, np.nan)  # NaN: not yet known

    is_open = np.isnan(rise[edges.tail]) | np.isnan(rise[edges.head])
    reduced = _reduced_costs(edges, amounts, prices) * ~(can_rise & can_fall)
    forward = _Arcs(
        edges.tail, np.where(edges.gain > 0, edges.head, outside), edges.gain, np.maximum(reduced, 0)
    )
    back = forward._replace(room=np.maximum(-reduced, 0)).only(is_open & can_fall).mirrored()
    arcs = _Arcs(*map(np.append, forward.only(is_open & can_rise), back))
    for _ in range(_MOST_TURNS):
        if not (unknown := np.isnan(rise).sum()):
            break
        rise = _highest(arcs, rise, times)
        rise = -_highest(arcs.mirrored(), -rise, times)
        arcs = arcs.only(np.isnan(rise[arcs.tail]) | np.isnan(rise[arcs.head]))
        if np.isnan(rise).sum() == unknown:
            # Nothing enters or leaves these, so only differences count: the first of each gets the price 0.
            left = np.flatnonzero(np.isnan(rise))
            component = graph.components(len(rise), arcs.tail, arcs.head)
            firsts = left[np.unique(component[left], return_index=True)[1]]
            rise[firsts] = -prices[firsts] * edges.lossless
    return prices + np.nan_to_num(rise)


def _highest(arcs: _Arcs, rise: Array, times: Array | None) -> Array:
    """With the highest rise of each node from which the arcs lead to one whose rise is known."""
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
    """For long chains of stock, and for cycles that lose a little each time around."""
    nodes, ends = np.unique(np.append(arcs.tail, arcs.head), return_inverse=True)
    (tail, head), is_known = np.split(ends, 2), ~np.isnan(rise[nodes])
    leads_there = graph.reachable(is_known, head, tail)
    wanted = leads_there & ~is_known
    if wanted.any():
        # Send a unit from each of them to the known nodes, as cheaply as can be. Its prices are the rises.
        arcs, tail, head = arcs.only(leads_there[head]), tail[leads_there[head]], head[leads_there[head]]
        cost, zeros = arcs.room + arcs.gain * np.nan_to_num(rise[arcs.head]), np.zeros(len(tail))
        matrix = Incidence(len(nodes), tail, head, arcs.gain * wanted[head])
        program = LinearProgram(
            cost,
            zeros,
            zeros + np.inf,
            matrix,
            1.0 * wanted,
            1.0 * wanted,
            row_times=np.where(wanted, 0.0 if times is None else times[nodes], np.nan),
        )
        solution = LinearSolver(HIGHS).solve(program)
        rise[nodes[wanted]] = solution.dual[wanted] if solution.found else 0.0
    return rise
