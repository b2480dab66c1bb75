"""The cost of a network over time, in terms of the variables y of its transcription."""

from __future__ import annotations

import numpy as np

from phflow._common import Array
from phflow.grids.samples import Samples
from phflow.network.curves import FlowFunction
from phflow.symbolic.costs import Congestion


def _stretched(function: FlowFunction, factor: float) -> FlowFunction:
    return function if factor == 1 else lambda momentum: function(float(factor) * momentum)


class NetworkCosts:
    """linear·y + congestion(y[curved]).

    `flows`, `controls` and `stocks` give the places in y, with a row per point, and `last` those of the
    final states. An edge with inertia has its momentum there: `flow_per_variable` turns that into its flow.
    """

    def __init__(
        self, samples: Samples, count: int, flows: Array, controls: Array, stocks: Array, last: Array
    ) -> None:
        network, weights = samples.network, samples.weights[:, None]
        edges = network.edges
        self.flow_per_variable = 1 / np.where(edges.inertia > 0, edges.inertia, 1.0)
        self.linear = np.zeros(count)
        self.linear[flows] = weights * samples.edges.cost * self.flow_per_variable
        self.linear[controls] = weights * samples.controls.cost
        self.linear[stocks] = weights * network.nodes.cost[samples.reservoirs]
        self.linear[last[: len(samples.reservoirs)]] = -network.nodes.final_value[samples.reservoirs]
        chosen = np.append(edges.nonlinear, len(edges) + np.flatnonzero(network.controls.curved))
        self.curved = np.hstack([flows, controls])[:, chosen].ravel()
        self.congestion = self._congestion(samples, chosen)

    def _congestion(self, samples: Samples, chosen: Array) -> Congestion:
        """`chosen` counts the edges, and then the inputs and pumps."""
        edges, controls, points = samples.network.edges, samples.network.controls, len(samples.weights)
        stretch = np.append(self.flow_per_variable, np.ones(len(controls)))[chosen]
        power = np.append(edges.power, controls.power)[chosen]
        coefficient = (
            np.append(edges.coefficient * edges.curved, controls.coefficient)[chosen] * stretch**power
        )
        known = {**edges.function, **{len(edges) + k: function for k, function in controls.function.items()}}
        own = {j: _stretched(known[k], stretch[j]) for j, k in enumerate(chosen.tolist()) if k in known}
        functions = {p * len(chosen) + j: function for p in range(points) for j, function in own.items()}
        weight = np.repeat(samples.weights, len(chosen))
        return Congestion(np.tile(coefficient, points), np.tile(power, points), functions, weight)
