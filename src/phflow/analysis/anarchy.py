"""`price_of_anarchy`: the cost of selfish routing, relative to the system optimum.

An edge costs c·x + a·x^p. At the user equilibrium that is the integral of the travel time, which is therefore
t(x) = c + a·p·x^(p−1). All users together spend x·t(x) = c·x + a·p·x^p: the same cost, with p times the a.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Unpack

import numpy as np

from phflow._common import Array
from phflow.errors import InputError
from phflow.methods.task import SolveOptions
from phflow.network.composition import Assembly
from phflow.network.data import NetworkData
from phflow.network.network import Network, network_data
from phflow.results.comparison import Anarchy
from phflow.results.result import Result
from phflow.solving.driver import solve


def _require_travel_times(network: NetworkData) -> None:
    edges, refusal = network.edges, "the price of anarchy cannot be found with"
    if network.horizon is not None or network.question.ends or network.question.profit:
        raise InputError("the price of anarchy belongs to the cheapest flow in a static network")
    unsupported: dict[str, list[int] | Array] = {
        "a function as its congestion": list(edges.function),
        "a piecewise cost": list(edges.piecewise),
        "a fixed cost or an integer flow": np.flatnonzero(edges.fixed_cost + edges.lot),
        "a cost that is not convex": np.flatnonzero(edges.has_nonlinear_cost & (edges.coefficient < 0)),
        "two ways, whose signed flow tells no travel time": np.flatnonzero(
            edges.two_way * edges.has_nonlinear_cost
        ),
    }
    for feature, rows in unsupported.items():
        if len(rows):
            raise InputError(f"{refusal} {feature} (edge {edges.ids[rows[0]]!r})")


def _with_objective(network: Network, is_system: bool) -> Network:
    """Return the network with the costs of the system optimum, or with those of the user equilibrium."""
    if network._question.system == is_system:
        return network
    twin = network._asked(replace(network._question, system=is_system))
    twin._assembly, edges = Assembly(network._assembly.flat().copy()), network_data(network).edges
    store = twin._edited().store
    store.edges = store.edges.with_columns(
        coefficient=edges.coefficient * edges.power ** (1 if is_system else -1)
    )
    return twin


def _delays(selfish: NetworkData, result: Result) -> Array:
    """Return the delay a·p·x^(p−1) that congestion adds to the travel time of each edge."""
    edges = selfish.edges
    return (
        edges.has_nonlinear_cost * edges.coefficient * edges.power * np.abs(result._flow) ** (edges.power - 1)
    )


def price_of_anarchy(network: Network, method: str | None = None, **options: Unpack[SolveOptions]) -> Anarchy:
    """Solve for the user equilibrium and for the system optimum, and compare their total travel times.

    Each edge's cost is read as the integral of its travel time (Beckmann's objective), which is how `read`
    states a TNTP file. The method and the options are those of `solve`, and hold for both solves.

    Returns an Anarchy with both Results and the `ratio` of their total travel times. Raises InputError for a
    network with a horizon, a fixed cost, an integer flow, or a cost that is not c·x + a·x^p with a ≥ 0.
    """
    _require_travel_times(network_data(network))
    selfish = _with_objective(network, is_system=False)
    equilibrium, optimum = (
        solve(each, method, **options) for each in (selfish, _with_objective(network, is_system=True))
    )
    edges = (stated := network_data(selfish)).edges
    at_equilibrium, at_optimum = _delays(stated, equilibrium), _delays(stated, optimum)
    # The objective has the integral of each delay, which is 1/p of the total delay of all users.
    spent = equilibrium.objective + float(
        (at_equilibrium * (1 - 1 / edges.power)) @ np.abs(equilibrium._flow)
    )
    times = edges.slope + at_equilibrium, edges.slope + at_optimum
    return Anarchy(equilibrium, optimum, times, (spent, optimum.objective), at_optimum * (edges.power - 1))
