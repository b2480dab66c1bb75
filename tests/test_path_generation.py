"""Paths and cycles for commodities with several sources and sinks, lower bounds and negative costs."""

import math
import random
import warnings

import commodity_networks
import numpy as np
import pytest
import roads
from conftest import network_of

import phflow
from phflow.methods.paths.routing import Routing
from phflow.methods.paths.shortest import ShortestPaths, remove_negative_cycles

METHODS = {"lp": {"engine": "arrays"}, "adjoint": {}}
each_method = pytest.mark.parametrize("method", METHODS)
each_cost = pytest.mark.parametrize("congestion", [None, {"coefficient": 1e-3, "power": 2}])


def solve(network, method, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", phflow.InputWarning)  # of edges that are used both ways
        return phflow.solve(network, method, **METHODS[method], **options)


def drawn(seed):
    """Draw a network that is likely to circle, with one more commodity that has several sources and sinks."""
    draw, likely = random.Random(seed), ("named", "lower", "negative")
    has = {name for name in commodity_networks.FEATURES if draw.random() < (0.65 if name in likely else 0.4)}
    case = commodity_networks.drawn(seed, has, most_nodes=14)
    count, scale = len(case.nodes), max(case.trips.values()) / 8
    if count >= 4:
        places = draw.sample(range(count), draw.randint(4, min(count, 9)))
        sources = draw.randint(2, len(places) - 2)
        sizes = np.array([draw.randint(1, 4) for _ in places]) * scale
        sizes[sources:] *= -sizes[:sources].sum() / sizes[sources:].sum()
        case.named["ore"] = dict(zip(places, sizes.tolist(), strict=True)), {}
    if draw.random() < 0.7:  # a ring the other way makes most networks feasible
        case.edges.extend(((v + 1) % count, v, {"cost": draw.randint(5, 20)}) for v in range(count))
    return case


@pytest.mark.parametrize("seed", range(60))
def test_random_networks_agree_with_the_lp_by_edges(seed):
    case = drawn(seed)
    least = commodity_networks.reference(case)
    size = max(abs(x) for supply, _ in case.commodities() for x in supply.values())
    for method in METHODS:
        if least is None or least == -math.inf:
            with pytest.raises(phflow.InfeasibleError if least is None else phflow.UnboundedError):
                solve(case.network(), method)
        else:
            result = solve(case.network(), method)
            assert (result.status, result.objective) == ("optimal", pytest.approx(least, 2e-6, 1e-6 * size))


@pytest.mark.parametrize("seed", range(20))
def test_no_negative_cycle_is_left(seed):
    draw = np.random.default_rng(seed)
    (tail, head), weights = draw.integers(30, size=(2, 120)), draw.uniform(-3, 9, 120)
    raised, labels, cycles = remove_negative_cycles(tail, head, weights, np.zeros(30))
    assert np.all(raised + labels[tail] - labels[head] > -1e-12)
    assert np.all(raised >= weights) and np.array_equal(raised[weights >= 0], weights[weights >= 0])
    for cycle in cycles:
        assert weights[cycle].sum() < 0 and sorted(tail[cycle]) == sorted(head[cycle])


def depots(congestion=None, **data):
    """Both sources are nearest to x, but a loses more than b does by serving y."""
    costs = {"ax": 1, "ay": 9, "bx": 2, "by": 4}
    edges = [(*ends, {"cost": cost, "congestion": congestion} | data) for ends, cost in costs.items()]
    return network_of(dict.fromkeys("abxy", 0), *edges)


@each_method
@each_cost
@pytest.mark.parametrize("through", [True, False])
def test_sources_and_sinks_are_matched(method, congestion, through):
    network = depots(congestion)
    for node in "abxy":
        network.set_node(node, through=through)
    network.add_commodity("ore", {"a": 3, "b": 4, "x": -5, "y": -2})
    result = solve(network, method)
    assert result.status == "optimal" and result.flow.tolist() == pytest.approx([3, 0, 2, 2], abs=1e-6)
    assert result.prices["ore"].tolist() == pytest.approx([3, 4, 2, 0], abs=0.02)


@each_method
@each_cost
def test_a_tiny_source_beside_huge_ones_is_emptied(method, congestion):
    network = depots(congestion and {"coefficient": 1e-9, "power": 2})
    network.add_commodity("ore", {"a": 1e-3, "b": 7e6, "x": -5e6, "y": -2e6 - 1e-3})
    result = solve(network, method)
    assert (result.status, result.flow["a->x"]) == ("optimal", pytest.approx(1e-3, rel=1e-5))


@each_method
@each_cost
def test_a_source_that_reaches_too_little_demand_is_named(method, congestion):
    network = depots(congestion, capacity=50)
    network.remove_edge("a->y")
    network.add_commodity("ore", {"a": 6, "b": 1, "x": -5, "y": -2})
    with pytest.raises(phflow.InfeasibleError, match="commodity 'ore'"):
        solve(network, method)


@each_method
@each_cost
def test_an_overload_is_measured_with_every_supply_met(method, congestion):
    """Each unit from a exceeds two capacities. It is no way out to take that unit from b."""
    narrow, wide = {"capacity": 1, "congestion": congestion}, {"cost": 1}
    edges = ("a", "m", narrow), ("m", "b", narrow), ("b", "x", wide), ("b", "y", wide)
    network = network_of(dict.fromkeys("ambxy", 0), *edges)
    network.add_commodity("ore", {"a": 4, "b": 3, "x": -5, "y": -2})
    with pytest.raises(phflow.InfeasibleError) as caught:
        solve(network, method)
    assert (caught.value.edges, caught.value.shortfall) == (("a->m", "m->b"), pytest.approx(6))


def with_a_ring(congestion, /, **data):
    """A trip, and apart from it a ring of two edges."""
    edges = (
        ("s", "t", {"cost": 1, "congestion": congestion}),
        ("u", "v", {"cost": 2} | data),
        ("v", "u", {"cost": 3}),
    )
    network = network_of(dict.fromkeys("stuv", 0), *edges)
    network.add_trips({("s", "t"): 1})
    return network


@each_method
@each_cost
@pytest.mark.parametrize(
    "data",
    [
        {"lower": 4},
        {"lower": 4, "capacity": 4},
        {"cost": -5, "capacity": 4},
        {"cost": -11, "congestion": {"coefficient": 1, "power": 2}},
        {"cost": 0, "congestion": lambda x: x**2 - 11 * x},
    ],
)
def test_flow_circles_where_no_trip_goes(method, congestion, data):
    result = solve(with_a_ring(congestion, **data), method)
    assert result.status == "optimal" and result.flow.tolist() == pytest.approx([1, 4, 4], abs=1e-2)


@each_method
@each_cost
def test_a_ring_without_an_optimum_keeps_its_error(method, congestion):
    with pytest.raises(phflow.UnboundedError):
        solve(with_a_ring(congestion, cost=-5), method)
    network = with_a_ring(congestion, lower=4)
    network.set_node("v", through=False)
    with pytest.raises(phflow.InfeasibleError, match="lower bound of edge 'u->v'"):
        solve(network, method)


@each_method
def test_the_commodity_that_pays_least_circles(method):
    network = with_a_ring(None, lower=4)
    network.add_commodity("empties", {}, cost={"v->u": 1})
    result = solve(network, method)
    assert (result.objective, result.commodity_flow.loc["u->v", "empties"]) == pytest.approx((13, 4))


def test_a_city_with_everything_stays_on_paths():
    network, flows = roads.city(8, 16), []
    flow = phflow.solve(network).flow[network.edges.congestion.notna()]
    forced, fixed = flow[flow > 0].nsmallest(3), flow.nlargest(1)
    for edge, amount in forced.items():
        network.set_edge(edge, lower=amount + 300)
    network.set_edge(fixed.index[0], lower=0.9 * fixed.iloc[0], capacity=0.9 * fixed.iloc[0])
    network.add_commodity("ore", {1: 300, 2: 500, 3: 200, 4: -400, 5: -350, 6: -250})
    result = phflow.solve(network, tolerance=1e-9, callback=lambda row: flows.append(row.flow))
    assert (result.status, result.solver) == ("optimal", "dijkstra")
    assert result.objective == pytest.approx(phflow.solve(network, "direct").objective, rel=1e-8)
    assert result.variables < 3 * len(network.trips) and result.tolls[forced.index].max() < 0
    assert all((flow >= network.edges.lower * (1 - 1e-9)).all() for flow in flows)


@pytest.mark.parametrize("toll", np.linspace(0.1, 0.9, 9))
def test_a_known_path_is_not_new_when_an_own_cost_cancels_a_large_one(toll):
    """If rounding made it look cheaper than itself, path generation would never end."""
    network = network_of(dict.fromkeys("abc", 0), ("a", "b", {"cost": 1e6}), ("b", "c", {"cost": 1}))
    network.add_commodity("oil", {"a": 1, "c": -1}, cost={"a->b": 1})
    shortest, prices = ShortestPaths(network._network_data), np.array([1e6, 1 + toll])
    assert shortest.extended(shortest.extended(Routing.empty(2), prices).paths, prices).is_final
