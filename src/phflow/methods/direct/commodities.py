"""`direct` with many commodities: the control problem, with an initial flow that is their total."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow.checks.commodities import check_commodities
from phflow.deadline import deadline_in_force
from phflow.formulations.formulate import formulate
from phflow.methods.direct import static
from phflow.methods.options import Options
from phflow.methods.paths.diagnosis import feasible_routing
from phflow.methods.paths.shortest import goes_by_paths
from phflow.methods.task import StaticResult, StaticTask
from phflow.network import graph
from phflow.network.commodities import Shares
from phflow.network.data import NetworkData
from phflow.program.solution import with_shares
from phflow.tolerances import COMMODITY_ROUND_OFF, NEGLIGIBLE


def _on_paths(network: NetworkData, k: int, flow: Array) -> Array:
    """Return commodity k's flow without cycles and dead ends, with each trip's paths scaled to its amount."""
    edges, trips = network.edges, network.many.trips
    own = trips.only(trips.commodity == k)
    due = dict(zip(zip(own.origin.tolist(), own.destination.tolist(), strict=True), own.amount, strict=True))
    paths: dict[tuple[int, int], list[graph.Walk]] = {ends: [] for ends in due}
    for walk in graph.decompose_flow(
        edges.tail, edges.head, flow, network.many.supplies(k, len(network.nodes))
    ):
        if walk.amount > COMMODITY_ROUND_OFF * due.get(ends := (walk.nodes[0], walk.nodes[-1]), np.inf):
            paths[ends].append(walk)
    clean = np.zeros(len(edges))
    for ends, walks in paths.items():
        arrived = sum(walk.amount for walk in walks)
        for walk in walks:
            clean[walk.edges] += due[ends] * (walk.amount / arrived)
    return clean


def without_round_off(network: NetworkData, shares: Shares) -> Shares:
    """Remove the tiny flows that an interior-point method leaves on the edges a commodity does not use.

    This optimizes nothing, and the result is dropped unless it is as feasible and as cheap.
    """
    flows, commodities = shares.flows.toarray(), network.many
    for k, by_paths in enumerate(goes_by_paths(network)):
        smallest = np.abs(commodities.supply[commodities.entries(k)]).min(initial=commodities.amounts[k])
        flows[k] *= flows[k] > (COMMODITY_ROUND_OFF if by_paths else NEGLIGIBLE) * smallest
        flows[k] = _on_paths(network, k, flows[k]) if by_paths else flows[k]
    clean = shares._replace(flows=sparse.csr_array(flows))
    before, after = (check_commodities(network, each, convex=False) for each in (shares, clean))
    is_as_good = after.violation <= max(before.violation, COMMODITY_ROUND_OFF)
    return clean if is_as_good and after.cost <= before.cost + NEGLIGIBLE * before.size else shares


def solve(task: StaticTask, options: Options) -> StaticResult:
    network = task.network
    with deadline_in_force(options.deadline):
        feasible_routing(network, options)  # Ipopt is slow to detect infeasibility
        answer = static.solve(task, options)
    solution = with_shares(network, formulate(network).solution(answer.flow, answer.prices))
    assert solution.shares is not None
    shares = without_round_off(network, solution.shares)
    return replace(answer, flow=shares.flows.sum(axis=0), shares=shares)
