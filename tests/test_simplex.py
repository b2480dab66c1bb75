"""The network simplex, and steps as cycles."""

import itertools

import numpy as np
import pytest
from conftest import network_of
from families import random_network
from scipy.optimize import linear_sum_assignment

import phflow
from phflow.methods.shared.feasibility import feasible_flow
from phflow.methods.simplex import NetworkSimplex


def test_every_pivot_is_in_the_history():
    result = phflow.solve(phflow.example(), "simplex", start=[4, 2, 3, 2, 0, 1, 0])
    first = result.history.iloc[0]
    assert len(result.history) == result.iterations + 1
    assert (first.cost, result.history.cost.iloc[-1]) == (20, 10)
    assert first.entering in first.cycle
    assert first.leaving in first.cycle
    assert len(first.tree) == 4


def test_the_tree_stays_strongly_feasible_on_a_degenerate_assignment():
    costs = np.random.default_rng(0).integers(0, 4, (12, 12))
    pairs = itertools.product(range(12), repeat=2)
    network = network_of(
        {k: 1 if k < 12 else -1 for k in range(24)}, *((i, 12 + j, {"cost": costs[i, j]}) for i, j in pairs)
    )
    simplex, amounts = NetworkSimplex(network._network_data, feasible_flow(network._network_data)), []
    while entering := simplex.entering_edge():
        amounts.append(simplex.pivot(entering)[2])
        assert all(simplex.room(simplex.parent_edge[node], simplex._upward(node)) > 0 for node in range(24))
    assert amounts.count(0) > 5
    assert simplex.cost @ simplex.flow == costs[linear_sum_assignment(costs)].sum()


def test_a_pivot_is_one_cycle_and_a_projection_step_is_many():
    network = random_network(160)
    pivots, projected = (phflow.solve(network, method) for method in ("simplex", "adjoint"))
    assert {len(pivots.cycles(k)) for k in range(pivots.iterations)} <= {0, 1}
    cycles, cost = projected.cycles(), network.edges.cost
    assert len(cycles) > 3
    saved = sum(c.amount * (cost[list(c.backward)].sum() - cost[list(c.forward)].sum()) for c in cycles)
    assert saved == pytest.approx(projected.history.cost[0] - projected.objective)
    for cycle in cycles:
        forward, backward = (network.edges.loc[list(edges)] for edges in (cycle.forward, cycle.backward))
        assert sorted([*forward["tail"], *backward["head"]]) == sorted([*forward["head"], *backward["tail"]])


@pytest.mark.parametrize(
    ("name", "feature"),
    [("leaking_pipe", "gain"), ("two_congested_roads", "congestion"), ("leaking_tank", "a horizon")],
)
def test_refusals(name, feature):
    with pytest.raises(phflow.InputError, match=f"cannot represent {feature}.*'lp' can"):
        phflow.solve(phflow.example(name), "simplex")
