"""Describing a network, and converting it."""

import math

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from conftest import network_of

import phflow

RISING = {"times": [0, 1], "values": [0, 2]}


@pytest.mark.parametrize(
    ("edge", "message"),
    [
        ({"cost": math.nan}, "edge 'a->b': cost is NaN"),
        ({"cost": math.inf}, "cost must be finite"),
        ({"cost": "3"}, "cost must be a number"),
        ({"cost": True}, "cost must be a number"),
        ({"lower": 3, "capacity": 2}, "lower bound 3 is above the capacity 2"),
        ({"capacty": 2}, "did you mean 'capacity'"),
        ({"gain": -1}, "gain must not be negative"),
        ({"transit": -1}, "edge 'a->b': transit must not be negative"),
        ({"congestion": {"coefficient": 1, "power": 0.5}}, "power must be at least 1"),
        ({"congestion": {"coefficient": 1}}, "lacks the key 'power'"),
        ({"congestion": {"coefficient": 1, "power": 3}, "lower": -1}, "must be 1 or even"),
        ({"piecewise": {"breakpoints": [1], "slopes": [2, 1]}}, "has to be convex"),
        ({"pump": {}}, "a pump needs"),
        ({"inertia": 1, "transit": 1}, "takes no transit"),
        ({"inertia": 1, "lower": 1}, "initial_flow 0 is outside"),
        (
            {"cost": {"times": [0, 2, 1], "values": [1, 1, 1]}},
            r"edge 'a->b': cost times must rise, but times\[2\]",
        ),
        ({"cost": {"times": [0, 0], "values": [1, 1]}}, "repeats"),
        ({"cost": {"times": [0, 1], "values": [1]}}, "2 times but 1 values"),
        ({"lower": RISING, "capacity": 1}, r"edge 'a->b': at time 0\.5\d* the lower bound"),
        ({"cost": lambda t: math.nan}, "edge 'a->b': cost at time .* is NaN"),
    ],
)
def test_bad_edges(edge, message):
    with pytest.raises(phflow.InputError, match=message):
        phflow.solve(network_of({"a": 0, "b": 0}, ("a", "b", edge), horizon=2))


@pytest.mark.parametrize(
    ("node", "edge", "message"),
    [
        ({"supply": RISING}, {}, "node 'a': a series .* needs a horizon"),
        ({"reservoir": {}}, {}, "node 'a': a reservoir needs a horizon"),
        ({}, {"transit": 1}, "edge 'a->a': transit needs a horizon"),
        ({}, {"cost": lambda x: x * x}, "goes in congestion="),
    ],
)
def test_nothing_over_time_is_ignored_without_a_horizon(node, edge, message):
    with pytest.raises(phflow.InputError, match=message):
        phflow.solve(network_of({"a": node}, ("a", "a", edge)))


def test_ids():
    network = network_of(
        {"a": 0, "b": 0}, ("a", "b", {}), ("a", "b", {"id": "a->b#2"}), ("a", "b", {}), ("a", "b", {"id": 7})
    )
    for add, message in [
        (lambda: network.add_node("a"), "duplicate node id 'a'"),
        (lambda: network.add_node(1.5), "string or an integer"),
        (
            lambda: network.add_node("c", reservoir={"initial": 2, "capacity": 1}),
            "node 'c': the initial stock 2",
        ),
        (lambda: network.add_edge("a", "bb"), "unknown node 'bb'; did you mean 'b'"),
        (lambda: network.add_edge("a", "b", id=7), "duplicate edge id 7"),
    ]:
        with pytest.raises(phflow.InputError, match=message):
            add()
    assert list(network.edges.index) == ["a->b", "a->b#2", "a->b#3", 7]
    assert list(network.nodes.index) == ["a", "b"]


def test_networkx_both_ways():
    graph = nx.grid_2d_graph(2, 2).to_directed()
    nx.set_edge_attributes(graph, 3, "length")
    graph.nodes[0, 0]["demand"], graph.nodes[1, 1]["demand"] = -2, 2
    network = phflow.from_networkx(graph, weight="length")
    assert network.nodes.supply["(0, 0)"] == 2
    assert phflow.solve(network).objective == nx.min_cost_flow_cost(network.to_networkx()) == 12
    timed = phflow.example("production_plan")
    assert phflow.from_networkx(timed.to_networkx()).nodes.equals(timed.nodes)
    with pytest.raises(phflow.InputError, match="undirected"):
        phflow.from_networkx(nx.path_graph(2))


def test_frames_both_ways():
    edges = pd.DataFrame({"from": [1, 1], "to": [2, 2], "cost": [1, 5], "capacity": [4, np.nan]})
    network = phflow.from_frames(edges, pd.DataFrame({"supply": [7, -7]}, index=[1, 2]))
    assert phflow.solve(network).objective == 19
    edited = network.edges
    edited.loc["1->2", "capacity"] = 0
    assert phflow.solve(phflow.from_frames(edited, network.nodes)).objective == 35
    with pytest.raises(phflow.InputError, match="edges row 1: cost is NaN"):
        phflow.from_frames(edges.assign(cost=[1, np.nan]))
    with pytest.raises(phflow.InputError, match=r"unknown edges key 'capacty'.*did you mean 'capacity'"):
        phflow.from_frames(edges.rename(columns={"capacity": "capacty"}), network.nodes)
