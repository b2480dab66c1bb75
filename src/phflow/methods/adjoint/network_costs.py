"""The cost of a network over time, in terms of the variables y of its transcription."""

from __future__ import annotations

import numpy as np

from phflow._common import Array
from phflow.network.curves import FlowFunction
from phflow.program.samples import Samples
from phflow.symbolic.costs import Congestion


def _stretched(function: FlowFunction, factor: float) -> FlowFunction:
    return function if factor == 1 else lambda momentum: function(float(factor) * momentum)


class NetworkCosts:
    """linear·y + congestion(y[curved]).

    `flows` and `stocks` give the places in y, with a row per point, and `last` those of the final states.
    An edge with inertia has its momentum there: `flow_per_variable` turns that into its flow.
    """

    def __init__(self, samples: Samples, count: int, flows: Array, stocks: Array, last: Array) -> None:
        edges, held, weights = samples.network.edges, samples.network.stocks, samples.weights[:, None]
        self.flow_per_variable = 1 / np.where(edges.inertia > 0, edges.inertia, 1.0)
        self.linear = np.zeros(count)
        self.linear[flows] = weights * samples.cost * self.flow_per_variable
        self.linear[stocks] = weights * held.cost
        self.linear[last[: len(held)]] = -held.final_value
        self.curved = flows[:, edges.nonlinear].ravel()
        self.congestion = self._congestion(samples, edges.nonlinear)

    def _congestion(self, samples: Samples, chosen: Array) -> Congestion:
        edges, points = samples.network.edges, len(samples.weights)
        stretch, power = self.flow_per_variable[chosen], edges.power[chosen]
        coefficient = (edges.coefficient * edges.has_nonlinear_cost)[chosen] * stretch**power
        own = {
            j: _stretched(edges.function[k], stretch[j])
            for j, k in enumerate(chosen.tolist())
            if k in edges.function
        }
        functions = {p * len(chosen) + j: function for p in range(points) for j, function in own.items()}
        weight = np.repeat(samples.weights, len(chosen))
        return Congestion(np.tile(coefficient, points), np.tile(power, points), functions, weight)
