"""The independent check of a static flow. It reads the network and shares no code with the solvers."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from phflow._common import Array
from phflow.checks.costs import (
    Costs,
    cost_size,
    gains,
    minimizer,
    nonlinear_costs,
    pay_fixed_costs,
    usual_cost,
    value_at,
    values_at,
)
from phflow.checks.ledger import Ledger, sum_by
from phflow.network.curves import FlowFunction
from phflow.network.data import NetworkData
from phflow.network.rows import Edges
from phflow.network.scales import flow_scale, flow_upper_bound, gainful_room
from phflow.program.solution import Solution
from phflow.tolerances import HAIR, REDUCED_COST_ROUNDING, SMALL_BESIDE_LARGEST

# A small supply lowers the scale of violations at its own node, but by no more than this factor.
SMALL_SUPPLY_FLOOR = 1e-5
# The step of a central difference: near the cube root of the machine precision, where its error is least.
DIFFERENCE_STEP = 1e-6


@dataclass(frozen=True, kw_only=True)
class Residuals(Costs):
    violation: float  # of conservation or a bound, relative to the flows around it
    place: str  # where it is largest
    gap: float  # relative; NaN where prices prove nothing
    reduced_costs: Array


def throughput_violation(network: NetworkData, passing: Array, floor: float) -> tuple[float, str]:
    """Return the largest relative excess over a node's throughput, and a message that names it."""
    beyond = np.maximum(passing - network.nodes.throughput, 0) / (passing + floor)
    v = int(beyond.argmax())
    return float(beyond[v]), f"{passing[v]:g} passes node {network.nodes.ids[v]!r}, more than its throughput"


def throughput_tolls(network: NetworkData, solution: Solution, slope: Array) -> tuple[Array, float]:
    """Relax the throughputs with their prices as multipliers. Return each edge's toll, and their total worth.

    A unit pays at the node that it leaves and at the one that it enters. So a flow that may be negative
    pays forward·max(x, 0) + backward·max(−x, 0). Any toll between −backward and forward charges no more than
    that. The best is the one that brings the edge's reduced cost `slope` at a flow of 0 nearest to 0.
    """
    edges, limit = network.edges, network.nodes.throughput
    inward, outward = np.maximum(solution.prices["throughput"], 0) * np.isfinite(limit)
    forward = outward[edges.tail] + edges.gain * inward[edges.head]
    worth = float((inward + outward) @ np.nan_to_num(limit, posinf=0))
    if not np.any(edges.lower < 0):
        return forward, worth
    backward = inward[edges.tail] + outward[edges.head]
    tolls = np.clip(-slope - marginal_costs(edges, np.zeros(len(edges))), -backward, forward)
    return np.where(edges.lower >= 0, forward, np.where(edges.capacity <= 0, -backward, tolls)), worth


def _violation(ledger: Ledger, flow: Array, arriving: Array, residual: Array) -> tuple[float, str]:
    """Return the largest relative violation of a balance, a bound or integrality, and its place."""
    nodes, edges = ledger.network.nodes, ledger.network.edges
    if (
        not residual.any()
        and np.all((flow >= edges.lower) & (flow <= edges.capacity))
        and not edges.lot.any()
    ):
        return 0.0, ""
    passing = sum_by(edges.tail, np.abs(flow), len(nodes)) + sum_by(edges.head, np.abs(arriving), len(nodes))
    largest = max(np.abs(flow).max(initial=0), flow_scale(ledger.network))
    scales = ledger.scales(largest, np.abs(flow))
    floor = SMALL_BESIDE_LARGEST * scales.at_nodes
    # A small supply must be met too, even beside flows a billion times its size.
    by_supply = np.clip(np.abs(nodes.supply) / SMALL_BESIDE_LARGEST, SMALL_SUPPLY_FLOOR * floor, floor)
    own_floor = np.where(nodes.supply != 0, by_supply, floor)
    at_nodes = np.abs(residual) / (passing + np.abs(nodes.supply) + own_floor)
    beyond = np.maximum(np.maximum(edges.lower - flow, flow - edges.capacity), 0)
    at_edges = beyond / (np.abs(flow) + SMALL_BESIDE_LARGEST * scales.on_edges)
    whole = np.flatnonzero(edges.lot)
    lots = flow[whole] / edges.lot[whole]
    worst = np.nan_to_num(np.concatenate([at_nodes, at_edges, np.abs(lots - np.rint(lots))]), nan=math.inf)
    if not worst.any():
        return 0.0, ""
    k = int(worst.argmax())
    if k < len(nodes):
        return float(worst[k]), f"node {nodes.ids[k]!r} is out of balance by {residual[k]:g}"
    k -= len(nodes)
    k, fault = (k, "outside its bounds") if k < len(edges) else (whole[k - len(edges)], "not a whole number")
    return float(worst.max()), f"edge {edges.ids[k]!r} carries {flow[k]:g}, {fault}"


def _best_flows(edges: Edges, slope: Array, lower: Array, upper: Array) -> Array:
    """Return for each edge the flow y within bounds that minimizes slope·y + its nonlinear cost."""
    best = np.where(slope + edges.extra_slope > 0, lower, upper)
    k = np.flatnonzero((edges.coefficient > 0) & (edges.power > 1))
    with np.errstate(over="ignore"):
        level = (np.abs(slope[k]) / (edges.coefficient[k] * edges.power[k])) ** (1 / (edges.power[k] - 1))
    best[k] = np.clip(-np.sign(slope[k]) * level, lower[k], upper[k])
    for row, curve in edges.piecewise.items():
        options = np.clip([lower[row], *curve.breakpoints, upper[row]], lower[row], upper[row])
        best[row] = options[np.argmin(curve(options) + slope[row] * options)]

    def values(x: Array) -> Array:
        return np.array(list(map(value_at, edges.function.values(), x.tolist())))

    if rows := list(edges.function):
        best[rows] = minimizer(values, slope[rows], lower[rows], upper[rows], steps=90)
    return best


def marginal_costs(edges: Edges, flow: Array) -> Array:
    """Return the derivative of each edge's nonlinear cost; at a kink, the one from the right."""
    slopes = np.array(edges.extra_slope)
    k = np.flatnonzero(edges.has_nonlinear_cost & (edges.coefficient != 0))
    slopes[k] = (
        edges.coefficient[k] * edges.power[k] * np.sign(flow[k]) * np.abs(flow[k]) ** (edges.power[k] - 1)
    )
    for row, curve in edges.piecewise.items():
        slopes[row] = curve.slopes[np.searchsorted(curve.breakpoints, flow[row], side="right")]
    for row, function in edges.function.items():
        slopes[row] = _difference(function, edges, row, flow)
    return slopes


def _difference(function: FlowFunction, edges: Edges, row: int, flow: Array) -> float:
    step = DIFFERENCE_STEP * (abs(flow[row]) + SMALL_BESIDE_LARGEST * np.abs(flow).max()) or HAIR
    around = np.clip(flow[row] + np.array([-step, step]), edges.lower[row], edges.capacity[row])
    if around[1] > around[0]:
        return float(np.diff(values_at(function, around))[0] / np.diff(around)[0])
    return 0.0


def largest_flow(network: NetworkData, source: NetworkData) -> float:
    """Return a flow that some optimum does not exceed. `network` is `source`, or that of its ledger."""
    largest, limits = flow_upper_bound(network), source.nodes.throughput
    sizes = np.ones(1) if source.commodities is None else source.commodities.size
    if np.isfinite(limits).any() and np.isinf(gainful_room(network)[0]).any():
        largest += limits[np.isfinite(limits)].sum() / sizes.min()  # they alone may limit a negative cycle
    # In a ledger, what comes from outside or goes there counts in full, and a total grows with the sizes.
    return float(largest if network is source else 2 * sizes.max(initial=1) * largest)


def complementarity_gap(
    network: NetworkData, source: NetworkData, flow: Array, slope: Array, nonlinear: Array
) -> float:
    """Return the duality gap: the total that the edges could save, each alone, at these reduced costs.

    `network` is `source`, or that of its ledger.
    """
    edges = network.edges
    could_save = ((slope > 0) & (flow > edges.lower)) | ((slope < 0) & (flow < edges.capacity))
    if not (could_save.any() or edges.coefficient.any() or edges.function or edges.piecewise):
        return 0.0
    # Rounding in a price must not count an unlimited edge as an unlimited gain.
    reach = max(largest_flow(network, source), 2 * np.abs(flow).max(initial=0))
    best = _best_flows(edges, slope, np.maximum(edges.lower, -reach), np.minimum(edges.capacity, reach))
    return float(np.maximum(slope * (flow - best) + nonlinear - nonlinear_costs(edges, best), 0).sum())


def _feasibility(ledger: Ledger, flow: Array) -> tuple[Array, float, str]:
    """Return each node's imbalance, the largest relative violation of any constraint, and its place."""
    network, source = ledger.network, ledger.source
    arriving = flow if network.edges.lossless else gains(network.edges, flow) * flow
    residual = -ledger.surplus(network.nodes.supply, flow, arriving)
    found = [_violation(ledger, flow, arriving, residual)]
    if np.isfinite(source.nodes.throughput).any():
        floor = SMALL_BESIDE_LARGEST * ledger.scales(flow_scale(network), np.abs(flow)).of_totals
        found.append(throughput_violation(source, ledger.passing(flow, arriving), floor))
    return residual, *max(found)


def worst_violation(network: NetworkData, solution: Solution) -> tuple[float, str]:
    """Return the largest relative violation and its place, without looking at the costs."""
    ledger = Ledger(network)
    return _feasibility(ledger, ledger.values(solution))[1:]


def check_flow(network: NetworkData, flow: Array, prices: Array, convex: bool) -> Residuals:
    """Check the flow of a network that has nothing but supplies and edges."""
    return check_static(network, Solution(values={"flow": flow}, prices={"balance": prices}), convex)


def check_static(source: NetworkData, solution: Solution, convex: bool) -> Residuals:
    """Measure conservation and bounds, and bound the optimum from below by weak duality:

    optimum ≥ prices·b + Σ_e min_y [cost_e(y) − (price_tail − gain·price_head)·y]
    """
    ledger = Ledger(source)
    network, flow, prices = ledger.network, ledger.values(solution), ledger.prices(solution)
    edges = network.edges
    gain, at_heads = gains(edges, flow), prices[edges.head]
    residual, violation, place = _feasibility(ledger, flow)
    nonlinear = nonlinear_costs(edges, flow)
    costs = edges.cost * flow + nonlinear
    if edges.is_discrete:
        pay_fixed_costs(costs, edges, flow)
    size = cost_size(costs, usual_cost(network))

    slope = edges.cost + ledger.charges(prices, at_heads, gain)
    spare = 0.0  # the worth of the throughput that the flow leaves unused
    if "throughput" in solution.prices:
        tolls, worth = throughput_tolls(source, solution, slope[: len(source.edges)])
        tolls = tolls if source.commodities is None else np.outer(tolls, source.many.size).ravel()
        slope[ledger.carried] += tolls
        spare = worth - float(tolls @ flow[ledger.carried])
    noise = REDUCED_COST_ROUNDING * (np.abs(edges.cost) + np.abs(prices[edges.tail]) + np.abs(at_heads))
    slope = np.where(np.abs(slope + edges.extra_slope) <= noise, 0.0 - edges.extra_slope, slope)
    gap = math.nan
    if convex and not edges.is_discrete and np.isfinite(prices).all():
        saving = complementarity_gap(network, source, flow, slope, nonlinear)
        gap = float(saving + max(spare, 0) + max(prices @ residual, 0)) / size
    reduced = slope + marginal_costs(edges, flow)
    for k, function in edges.gain_function.items():
        reduced[k] += at_heads[k] * flow[k] * _difference(function, edges, k, flow)
    return Residuals(
        costs=ledger.by_name(costs),
        size=size,
        violation=violation,
        place=place,
        gap=gap,
        reduced_costs=reduced[: len(source.edges)],
    )
