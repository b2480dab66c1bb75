"""Costs and gains as the user stated them, and the size against which an error in the cost counts."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from phflow._common import Array
from phflow.network.curves import FlowFunction
from phflow.network.data import NetworkData
from phflow.network.rows import Edges, Priced
from phflow.network.scales import flow_scale, typical
from phflow.tolerances import CANCELLED_COST, HAIR, HUGE_COST, TINY


def value_at(function: FlowFunction, x: float) -> float:
    """Evaluate a user's function. Where it is undefined, as x·log x is at 0, evaluate it just inside."""
    for inside in (x, x * (1 - HAIR) or TINY):
        with contextlib.suppress(ArithmeticError, ValueError):
            return float(function(inside))
    return math.inf


def values_at(function: FlowFunction, x: Array) -> Array:
    return np.reshape([value_at(function, value) for value in np.ravel(x).tolist()], np.shape(x))


def nonlinear_costs(rows: Priced, x: Array) -> Array:
    """Return the congestion and piecewise costs of `x`, whose last axis runs over the rows."""
    costs = np.zeros(x.shape)
    k = np.flatnonzero(rows.coefficient)
    costs[..., k] = rows.coefficient[k] * np.where(
        rows.power[k] == 1, x[..., k], np.abs(x[..., k]) ** rows.power[k]
    )
    for row, function in rows.function.items():
        costs[..., row] += values_at(function, x[..., row])
    for row, curve in getattr(rows, "piecewise", {}).items():
        costs[..., row] += curve(x[..., row])
    return costs


def gains(edges: Edges, x: Array) -> Array:
    """Return the gain of each edge at the flows `x`."""
    if not edges.gain_function:
        return edges.gain
    shares = np.array(np.broadcast_to(edges.gain, x.shape))
    for k, function in edges.gain_function.items():
        shares[..., k] = values_at(function, x[..., k])
    return shares


def pay_fixed_costs(costs: Array, edges: Edges, flow: Array) -> None:
    """Add to `costs`, in place, the fixed cost of each edge that the flow opens."""
    opened, payer = edges.charged
    paying = np.unique(payer[flow[opened] != 0])
    costs[paying] += edges.fixed_cost[paying]


def cost_size(costs: Array, usual: float) -> float:
    """Return the scale for relative errors: the objective's size, unless its terms cancel or vanish."""
    terms = max(float(np.abs(costs).sum()), usual)
    return max(abs(float(costs.sum())), CANCELLED_COST * terms, TINY)


def usual_cost(network: NetworkData) -> float:
    """Return a typical cost per unit times a typical flow."""
    flow = typical(network.nodes.supply, 0.0) or flow_scale(network)
    return typical(network.edges.cost[network.edges.cost < HUGE_COST]) * flow


@dataclass(frozen=True, kw_only=True)
class Costs:
    costs: Mapping[str, Array]  # by what they are paid for: "flow", "input", "stock", …
    size: float  # of the cost, for relative errors

    @property
    def cost(self) -> float:
        return float(sum(costs.sum() for costs in self.costs.values()))

    @property
    def edge_costs(self) -> Array:
        return self.costs["flow"]


def minimizer(
    values: Callable[[Array], Array], slope: Array, lower: Array, upper: Array, steps: int
) -> Array:
    """Return the x within the bounds that minimizes values(x) + slope·x, by golden-section search."""
    for _ in range(steps):
        step = 0.382 * (upper - lower)
        left, right = lower + step, upper - step
        is_left = values(left) + slope * left <= values(right) + slope * right
        lower, upper = np.where(is_left, lower, left), np.where(is_left, right, upper)
    return np.where(values(lower) + slope * lower <= values(upper) + slope * upper, lower, upper)
