"""Static networks with linear costs, against published optima and networkx."""

import dataclasses
import math

import networkx as nx
import numpy as np
import pytest
from conftest import ROUNDING, THREE, assert_solves, expected, network_of, two_roads
from hypothesis import given
from hypothesis import strategies as st

import phflow
from phflow.methods import lp
from phflow.program.solution import Answer, SolverStats

FIGURE_FLOW = [4, 2, 3, 2, 0, 1, 0]
ROUTES = [
    ("lp", "pyomo"),
    ("lp", "arrays"),
    ("adjoint", "pyomo"),
    ("adjoint", "arrays"),
    ("direct", "pyomo"),
    ("simplex", "arrays"),
]


@pytest.mark.parametrize(("method", "engine"), ROUTES)
@pytest.mark.parametrize(
    "row", expected("cases", "linear") + expected("instances", "dimacs", most_edges=4100)
)
def test_small_reference_files(row, method, engine):
    assert_solves(row, phflow.read(row["path"]), method, engine=engine)


@pytest.mark.parametrize("method", ["lp", "adjoint"])
@pytest.mark.parametrize("row", expected("instances", "dimacs"))
def test_all_reference_files_on_arrays(row, method):
    assert_solves(row, phflow.read(row["path"]), method, accuracy=1e-12, engine="arrays")


@pytest.mark.parametrize("method", [*THREE, "simplex"])
def test_the_papers_flow_and_complementary_prices(method):
    result = phflow.solve(phflow.example("paper"), method)
    assert result.flow.tolist() == pytest.approx([4, 0, 3, 0, 2, 1, 0], abs=1e-9)
    assert result.prices["3"] - result.prices["5"] == pytest.approx(2)
    assert result.reduced_costs[["3->4", "4->5"]].tolist() == pytest.approx([0, 0], abs=1e-7)
    assert (result.reduced_costs[["1->4", "3->1", "5->1"]] >= -1e-7).all()


@st.composite
def graphs(draw):
    count = draw(st.integers(2, 7))
    node = st.integers(0, count - 1)
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(range(count), demand=0)
    for tail, head, weight, capacity, sent in draw(
        st.lists(
            st.tuples(node, node, st.integers(-3, 9), st.integers(0, 6), st.integers(0, 7)),
            min_size=1,
            max_size=16,
        )
    ):
        graph.add_edge(tail, head, weight=weight, capacity=capacity)
        graph.nodes[tail]["demand"] -= min(sent, capacity + (sent == 7))
        graph.nodes[head]["demand"] += min(sent, capacity + (sent == 7))
    return graph


@given(graphs())
def test_every_method_agrees_with_networkx(graph):
    try:
        row = {"status": "optimal", "objective": nx.min_cost_flow_cost(graph)}
    except nx.NetworkXUnfeasible:
        row = {"status": "infeasible"}
    for method, engine in ROUTES:
        assert_solves(row, phflow.from_networkx(graph), method, engine=engine)


@given(graphs())
def test_a_reported_cut_is_short_by_what_it_says(graph):
    try:
        phflow.solve(phflow.from_networkx(graph), engine="arrays")
    except phflow.InfeasibleError as error:
        named = set(error.nodes)
        inside = named if "short by" in str(error) else set(graph) - named
        wanted = sum(graph.nodes[node]["demand"] for node in inside)
        inflow = sum(
            c for tail, head, c in graph.edges(data="capacity") if head in inside and tail not in inside
        )
        assert 2 * len(named) <= len(graph)
        assert wanted - inflow == error.shortfall > 0


@pytest.mark.parametrize("method", THREE)
def test_the_bottleneck_is_named(method):
    with pytest.raises(phflow.InfeasibleError, match="'south' is short by 2") as caught:
        phflow.solve(phflow.example("bottleneck"), method)
    assert (caught.value.nodes, caught.value.shortfall, caught.value.edges) == (
        ("south",),
        2,
        ("hub->south",),
    )


@pytest.mark.parametrize(("method", "engine"), ROUTES)
def test_a_negative_cycle_is_named(method, engine):
    network = network_of(
        {"a": 0, "b": 0, "c": 0},
        ("a", "b", {"cost": 1}),
        ("b", "a", {"cost": -2.5}),
        ("b", "c", {"cost": -1}),
    )
    with pytest.raises(phflow.UnboundedError, match=r"-1\.5 per unit") as caught:
        phflow.solve(network, method, engine=engine)
    assert set(caught.value.cycle) == {"a->b", "b->a"}


def test_imbalance_is_measured_and_one_unit_in_billions_counts():
    with pytest.raises(phflow.InfeasibleError, match="supply exceeds demand by 1 "):
        phflow.solve(two_roads(3e9 + 1, {}, {}, arriving=3e9))
    with pytest.raises(phflow.InfeasibleError, match="short by 1:"):
        phflow.solve(two_roads(3e9, {"capacity": 1e9}, {"capacity": 2e9 - 1}))
    with pytest.raises(phflow.InfeasibleError, match="no edge leaves or enters the nodes 'a', 'b'"):
        phflow.solve(network_of({"a": 2, "b": -1, "c": -1}, ("a", "b", {})))


@pytest.mark.parametrize(("method", "engine"), ROUTES)
def test_components_isolated_nodes_mixed_ids_and_two_way_edges(method, engine):
    network = network_of(
        {1: 1 / 3, "1": -1 / 3, "alone": 0, "x": -2.5, "y": 2.5},
        (1, "1", {"cost": math.pi}),
        ("x", "y", {"lower": -math.inf, "cost": -2}),
    )
    result = phflow.solve(network, method, engine=engine)
    assert result.objective == pytest.approx(math.pi / 3 + 5)
    assert list(result.prices.index) == [1, "1", "alone", "x", "y"]
    assert phflow.solve(network_of({"alone": 0}), method, engine=engine).objective == 0


@pytest.mark.parametrize(("method", "engine"), ROUTES)
def test_huge_capacities_and_a_small_supply_beside_a_huge_one(method, engine):
    wide = two_roads(7, {"cost": 1, "capacity": 1e30}, {"cost": 5, "capacity": 9.2e18})
    assert phflow.solve(wide, method, engine=engine).objective == pytest.approx(7)
    uneven = network_of(
        {"a": 3e9 + 1, "b": -3e9, "c": -1},
        ("a", "b", {"cost": 1}),
        ("a", "c", {"cost": 9}),
        ("b", "c", {"cost": 1}),
    )
    assert phflow.solve(uneven, method, engine=engine).flow[["a->c", "b->c"]].sum() == pytest.approx(
        1, rel=1e-3
    )
    with pytest.raises(phflow.InfeasibleError, match="'d' is short"):
        tiny = network_of(
            {"a": 1e9, "b": -1e9, "c": 1e-3, "d": -1e-3}, ("a", "b", {}), ("c", "d", {"capacity": 5e-4})
        )
        phflow.solve(tiny, method, engine=engine)


def test_lemon_is_chosen_only_where_nothing_is_rounded_or_overflows():
    def solver(amount, cost):
        result = phflow.solve(
            two_roads(amount, {"cost": cost, "capacity": 1}, {"cost": 2 * cost}), engine="arrays"
        )
        assert result.objective == pytest.approx(cost * (2 * amount - 1), rel=1e-12)
        return result.solver

    assert [solver(3, 2), solver(3.25, 0.7), solver(3, 1 / 3), solver(1e17, 1), solver(3, 1e18)] == [
        "lemon"
    ] * 2 + ["highs"] * 3
    with pytest.raises(phflow.InputError, match="'lemon' needs"):
        phflow.solve(two_roads(3, {"cost": 1 / 3}, {}), engine="arrays", solver="lemon")


@pytest.mark.parametrize("method", ["lp", "adjoint"])
def test_any_pyomo_solver_by_name(method):
    result = phflow.solve(phflow.example("parallel_edges"), method, solver="appsi_highs")
    assert result.solver == "appsi_highs"
    assert [result.objective, result.prices["a"]] == pytest.approx([19, 5])
    with pytest.raises(phflow.InputError, match="no solver 'hihgs'"):
        phflow.solve(phflow.example(), method, solver="hihgs")


def test_a_result_is_frozen():
    network = phflow.example("parallel_edges")
    result = phflow.solve(network)
    flow = result.flow
    flow.iloc[0] = 99
    network.add_edge("a", "b")
    assert result.flow.tolist() == [4, 3]
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.objective = 0


def test_the_check_does_not_believe_a_method(monkeypatch):
    def claim(flow):
        monkeypatch.setattr(
            lp,
            "solve",
            lambda *_: Answer(np.array(flow, dtype=float), np.array([4.0, 3, 2, 1, 0]), SolverStats(), 0.0),
        )
        return phflow.solve(phflow.example())

    with pytest.raises(phflow.SolverError, match="out of balance"):
        claim([4, 0, 3, 0, 2, 0, 0])
    with pytest.raises(phflow.SolverError, match="outside its bounds"):
        claim([5, -1, 4, 0, 3, 1, 0])
    with pytest.warns(phflow.LimitWarning):
        result = claim(FIGURE_FLOW)
    assert (result.status, result.objective, result.gap) == ("limit", 20, 0.5)


@pytest.mark.parametrize("method", [*THREE, "simplex"])
def test_a_time_limit_returns_a_feasible_flow_and_its_gap(method):
    from families import random_network

    network = random_network(400)
    best = phflow.solve(network).objective
    with pytest.warns(phflow.LimitWarning):
        result = phflow.solve(network, method, time_limit=0)
    assert (result.status, result.violation) == ("limit", pytest.approx(0, abs=1e-9))
    assert result.gap + ROUNDING >= (result.objective - best) / result.objective > 0


def test_compare_lists_every_method_and_every_refusal():
    comparison = phflow.compare(phflow.example("two_congested_roads"), [*THREE, "simplex"], segments=None)
    assert comparison.table.objective[list(THREE)].tolist() == pytest.approx([40.875] * 3)
    assert comparison.table.status["simplex"] == "refused"
    assert "cannot represent congestion" in repr(comparison)
    assert comparison["direct"].variables > comparison["adjoint"].variables


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ajoint"}, "did you mean 'adjoint'"),
        ({"start": FIGURE_FLOW}, "'lp' has no option start"),
        ({"tolerance": 0}, "between 0 and 1"),
        ({"method": "adjoint", "start": [0] * 7}, "not a feasible flow: node '1'"),
        ({"method": "adjoint", "start": {"1->3": 1}}, "unknown edge '1->3'"),
        ({"method": "direct", "scheme": "radau"}, "unknown scheme"),
        ({"method": "decomposed"}, "needs a network with parts"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(phflow.InputError, match=message):
        phflow.solve(phflow.example(), **options)


SQUARE = {"coefficient": 1, "power": 2}


@pytest.mark.parametrize("horizon", [None, 1])
@pytest.mark.parametrize("method", THREE)
@pytest.mark.parametrize(
    ("there", "back"),
    [
        ({"cost": -2, "congestion": SQUARE}, {}),
        ({"cost": -2}, {"congestion": SQUARE}),
        ({"cost": -2}, {"capacity": 0.5}),
        ({"piecewise": {"breakpoints": [1], "slopes": [-1, 3]}}, {}),
    ],
)
def test_huge_capacities_do_not_hide_a_small_cycle_where_nothing_is_supplied(there, back, method, horizon):
    """Each cycle earns 1 at best: the least of x² − 2x, say."""
    edges = ("a", "b", there), ("b", "a", back), ("b", "c", {"cost": 1}), ("c", "a", {"cost": 2})
    unlimited = ((tail, head, {"capacity": 1e12} | data) for tail, head, data in edges)
    result = phflow.solve(network_of(dict.fromkeys("abc", 0), *unlimited, horizon=horizon), method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-1))
