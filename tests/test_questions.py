"""Maximum flows, shortest paths, transportation and assignment, against networkx, SciPy and closed forms."""

import itertools
import math

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import small_networks
from conftest import THREE, expected, ferry_and_bridge, network_of, waterworks
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment, linprog

import phflow
from phflow.reductions.questions import sending

FOUR = (*THREE, "simplex")
SEEDS = st.integers(0, 10**6)
MAX_FILE = "c CLRS\np max 6 9\nn 1 s\nn 6 t\n" + "".join(
    f"a {arc}\n"
    for arc in ["1 2 16", "1 3 13", "3 2 4", "2 4 12", "4 3 9", "3 5 14", "5 4 7", "4 6 20", "5 6 4"]
)


def simple_graph(net):
    """Parallel edges add their capacities, and the cheapest open one gives the cost."""
    graph = nx.DiGraph()
    graph.add_nodes_from(net.nodes.index)
    for tail, head, capacity, cost in net.edges[["tail", "head", "capacity", "cost"]].itertuples(index=False):
        if capacity > 0:
            known = graph.get_edge_data(tail, head, {"capacity": 0, "weight": math.inf})
            graph.add_edge(
                tail, head, capacity=known["capacity"] + capacity, weight=min(known["weight"], cost)
            )
    return graph


def assert_is_a_minimum_cut(net, result, source, sink):
    assert net.edges.capacity[result.cut].sum() == pytest.approx(result.objective, rel=1e-7, abs=1e-9)
    rest = net.edges.drop(result.cut)
    graph = nx.DiGraph(list(zip(rest["tail"], rest["head"], strict=True)))
    assert source not in graph or sink not in nx.descendants(graph, source)


def check_maximum_flow(seed, method, **options):
    nodes, edges = small_networks.description(seed)
    net = small_networks.network(nodes, edges)
    try:
        value = nx.maximum_flow_value(simple_graph(net), 0, 1)
    except nx.NetworkXUnbounded:
        with pytest.raises(phflow.UnboundedError, match="no maximum") as caught:
            phflow.maximum_flow(net, 0, 1, method)
        assert set(net.edges.capacity[list(caught.value.cycle)]) == {math.inf}
        return
    result = phflow.maximum_flow(net, 0, 1, method, **options)
    assert (result.status, result.method) == ("optimal", method)
    assert (result.objective, result.bound) == pytest.approx((value, value), abs=1e-7)
    assert_is_a_minimum_cut(net, result, 0, 1)
    sent = {v: {"supply": {0: value, 1: -value}.get(v, 0)} for v in nodes}
    assert result.flow @ net.edges.cost == pytest.approx(small_networks.optimum(sent, edges), abs=1e-5)


@given(SEEDS, st.sampled_from(FOUR))
def test_a_maximum_flow_is_the_cheapest_one_and_has_a_minimum_cut(seed, method):
    check_maximum_flow(seed, method)


@given(SEEDS)
def test_the_arrays_find_value_and_cost_at_once(seed):
    check_maximum_flow(seed, "lp", engine="arrays")
    check_maximum_flow_with_features(seed, "lp", engine="arrays")


def check_maximum_flow_with_features(seed, method, **options):
    nodes, edges = small_networks.description(seed, ("two_way", "lower", "throughput"))
    edges = {name: (tail, head, {"capacity": 4} | data) for name, (tail, head, data) in edges.items()}
    free = {name: (tail, head, data | {"cost": 0}) for name, (tail, head, data) in edges.items()}
    ends = {v: data | {"supply": 0} for v, data in nodes.items()}
    for v in (0, 1):
        ends[v]["input"] = {"lower": None, "capacity": None, "cost": -1 * (v == 0)}
    value, net = -small_networks.optimum(ends, free), small_networks.network(nodes, edges)
    if value == -math.inf:
        with pytest.raises(phflow.InfeasibleError):
            phflow.maximum_flow(net, 0, 1, method)
    else:
        result = phflow.maximum_flow(net, 0, 1, method, **options)
        assert result.prices.max() < 100 or method == "direct"
        assert (result.objective, result.bound) == pytest.approx((value, value), abs=1e-6)
        assert all(edge in edges or edge.endswith("(throughput)") for edge in result.cut)


@given(SEEDS, st.sampled_from(FOUR))
def test_a_maximum_flow_keeps_lower_bounds_two_way_edges_and_throughputs(seed, method):
    check_maximum_flow_with_features(seed, method)


def check_shortest_path(seed, method):
    net = small_networks.network(*small_networks.description(seed, negative=seed % 2))
    graph = simple_graph(net)
    on_the_way = graph.subgraph(({0} | nx.descendants(graph, 0)) & ({1} | nx.ancestors(graph, 1))).copy()
    if not nx.has_path(graph, 0, 1):
        with pytest.raises(phflow.InfeasibleError, match="no path of open edges leads from 0 to 1"):
            phflow.shortest_path(net, 0, 1, method)
    elif nx.negative_edge_cycle(on_the_way):
        with pytest.raises(phflow.UnboundedError, match="negative cost") as caught:
            phflow.shortest_path(net, 0, 1, method)
        cycle = net.edges.loc[list(caught.value.cycle)]
        assert cycle.cost.sum() < 0
        assert cycle["head"].tolist() == np.roll(cycle["tail"], -1).tolist()
    else:
        result = phflow.shortest_path(net, 0, 1, method)
        (path,) = result.paths()
        assert (result.status, result.objective) == ("optimal", nx.bellman_ford_path_length(on_the_way, 0, 1))
        assert (path.nodes[0], path.nodes[-1], path.amount) == (0, 1, 1)
        assert net.edges.cost[list(path.edges)].sum() == result.objective
        assert net.edges.capacity[list(path.edges)].min() > 0


@given(SEEDS, st.sampled_from(FOUR))
def test_a_shortest_path_is_one_path_or_a_named_negative_cycle(seed, method):
    check_shortest_path(seed, method)


@pytest.mark.parametrize("row", expected("instances", "dimacs", most_edges=5000))
def test_public_networks_against_networkx(row):
    read = phflow.read(row["path"])
    edges = read.edges.assign(lower=0, cost=read.edges.cost.abs())  # as networkx needs them
    net, by_supply = phflow.from_frames(edges, read.nodes), read.nodes.supply.sort_values(kind="stable").index
    graph, source, sink = simple_graph(net), by_supply[-1], by_supply[0]
    if nx.has_path(
        nx.subgraph_view(graph, filter_edge=lambda *ends: math.isinf(graph.edges[ends]["capacity"])),
        source,
        sink,
    ):
        with pytest.raises(phflow.UnboundedError):
            phflow.maximum_flow(net, source, sink)
        return
    largest = phflow.maximum_flow(net, source, sink)
    assert largest.objective == nx.maximum_flow_value(graph, source, sink)
    assert_is_a_minimum_cut(net, largest, source, sink)
    if largest.objective:
        assert phflow.shortest_path(net, source, sink).objective == nx.dijkstra_path_length(
            graph, source, sink
        )


def test_a_path_pays_what_one_unit_would_and_ignores_capacities():
    slow = {"congestion": {"coefficient": 2, "power": 2}, "fixed_cost": 3}  # 2 + 2 + 3, against 6
    assert phflow.shortest_path(ferry_and_bridge(slow), "a", "b").paths() == [(("a", "b"), ("bridge",), 1)]
    assert phflow.shortest_path(ferry_and_bridge({"capacity": 0.25}), "a", "b").objective == 2
    back = phflow.shortest_path(ferry_and_bridge(bridge={"two_way": True}), "b", "a")
    assert (back.objective, back.flow["bridge"], back.paths()[0].nodes) == (6, -1, ("b", "a"))
    assert phflow.shortest_path(ferry_and_bridge(), "a", "a").objective == 0


def test_the_cheapest_maximum_flow_counts_congestion_and_fixed_costs():
    roads = [("a", "b", {"congestion": {"coefficient": a, "power": 2}}) for a in (1, 2)]
    net = network_of(dict.fromkeys("sab", 0), ("s", "a", {"capacity": 6}), *roads)
    for method in THREE:
        assert phflow.maximum_flow(net, "s", "b", method).flow.tolist() == pytest.approx([6, 4, 2], abs=0.01)
    net.set_edge("a->b", congestion=None, fixed_cost=73)
    assert phflow.maximum_flow(net, "s", "b").flow.tolist() == pytest.approx([6, 0, 6])


@pytest.mark.parametrize("ask", [phflow.maximum_flow, phflow.shortest_path])
def test_what_a_route_cannot_be_asked_of(ask):
    for net, ends, options, words in (
        (ferry_and_bridge(), ("a", "c"), {}, "unknown node 'c'"),
        (ferry_and_bridge({"gain": 0.5}), ("a", "b"), {}, "gain .edge 'ferry'"),
        (waterworks(), ("well", "tank"), {}, "without a horizon"),
        (ferry_and_bridge(), ("a", "b"), {"unmet": 1}, "unmet does not apply"),
    ):
        with pytest.raises(phflow.InputError, match=words):
            ask(net, *ends, **options)


def test_a_flow_that_is_cut_short_has_no_cut(file):
    with pytest.warns(phflow.LimitWarning):
        result = phflow.solve(phflow.read(file(MAX_FILE)), "simplex", max_iterations=1, start={})
    assert result.status == "limit"
    assert result.objective < 23 <= result.bound
    with pytest.raises(phflow.InputError, match="has a cut"):
        _ = result.cut


def test_a_cheapest_flow_that_is_no_maximum_fails_the_check(monkeypatch):
    monkeypatch.setattr("phflow.solving.maximum_flow.sending", lambda net, value: sending(net, value - 1))
    with pytest.raises(phflow.SolverError, match="more could flow"):
        phflow.maximum_flow(ferry_and_bridge(bridge={"capacity": 2}), "a", "b")


def test_a_dimacs_maximum_flow(cli, file, tmp_path):
    status, report, _ = cli("solve", path := file(MAX_FILE), "--json")
    assert (status, report["objective"], report["cut"], len(report["flow"])) == (
        0,
        23,
        ["2->4", "5->4", "5->6"],
        9,
    )
    net = phflow.read(path)
    assert phflow.compare(net).table.objective.tolist() == pytest.approx([23] * 3)
    model = phflow.build(net)
    model.flow["5->6"].setub(1)
    assert phflow.solve(model).objective == 20
    for edge in ("1->2", "2->4", "4->6"):
        model.flow[edge].setub(1000)
    assert phflow.solve(model).objective == 1001
    for name in ("again.json", "again.dimacs"):
        phflow.write(net, tmp_path / name)
        assert phflow.solve(phflow.read(tmp_path / name)).objective == 23
    assert (tmp_path / "again.dimacs").read_text().startswith("p max 6 9\nn 1 s\nn 6 t\na 1 2 16\n")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("n 6 t\n", "", "line 2: a maximum flow needs one line 'n NODE s' and one 'n NODE t'"),
        ("n 6 t", "n 1 t", "line 4: a second line for node 1"),
        ("n 6 t", "n 6 x", "line 4: expected 'n NODE s'"),
        ("a 1 2 16", "a 1 2 0 16 1", "line 5: expected 3 numbers"),
    ],
)
def test_faults_in_a_dimacs_maximum_flow(file, old, new, words):
    with pytest.raises(phflow.InputError, match=words):
        phflow.read(file(MAX_FILE.replace(old, new)))


def random_costs(rng):
    costs = rng.integers(-2, 5, rng.integers(1, 6, 2)).astype(float)
    return pd.DataFrame(np.where(rng.random(costs.shape) < 0.2, np.nan, costs))


def check_assignment(seed, method, maximize):
    costs = random_costs(np.random.default_rng(seed))
    net = phflow.assignment(costs, maximize=maximize)
    try:
        pairs = linear_sum_assignment(costs.fillna(-np.inf if maximize else np.inf), maximize)
    except ValueError:
        with pytest.raises(phflow.InfeasibleError):
            phflow.solve(net, method)
        return
    result = phflow.solve(net, method)
    plan = result.matrix
    assert (result.status, result.objective) == ("optimal", costs.to_numpy()[pairs].sum())
    assert plan.isin([0, 1]).all(axis=None)
    assert (plan.sum().sum(), plan.sum().max(), plan.sum(axis=1).max()) == (min(costs.shape), 1, 1)
    assert (plan * costs).sum().sum() == result.objective


@given(SEEDS, st.sampled_from(FOUR), st.booleans())
def test_an_assignment_of_any_shape_is_whole_and_optimal(seed, method, maximize):
    check_assignment(seed, method, maximize)


def check_transportation(seed, method, maximize):
    costs = random_costs(rng := np.random.default_rng(seed))
    (rows, columns), sign = costs.shape, -1 if maximize else 1
    supply, demand = rng.integers(0, 12, rows) / 2, rng.integers(0, 6, columns) / 2
    bounds = [(0, 0 if math.isnan(cost) else None) for cost in costs.to_numpy().ravel()]
    shipped, received = np.kron(np.eye(rows), np.ones(columns)), np.tile(np.eye(columns), rows)
    truth = linprog(sign * costs.fillna(0).to_numpy().ravel(), shipped, supply, received, demand, bounds)
    net = phflow.transportation(costs, dict(enumerate(supply)), pd.Series(demand), maximize=maximize)
    if not truth.success:
        with pytest.raises(phflow.InfeasibleError):
            phflow.solve(net, method)
        return
    result = phflow.solve(net, method)
    assert (result.objective, result.bound) == pytest.approx((sign * truth.fun,) * 2, abs=1e-5)
    assert result.matrix.sum().tolist() == pytest.approx(demand, abs=1e-7)
    assert result.matrix.sum(axis=1).add(result.unused, fill_value=0).tolist() == pytest.approx(
        supply, abs=1e-7
    )


@given(SEEDS, st.sampled_from(FOUR), st.booleans())
def test_transportation_leaves_surplus_where_it_is(seed, method, maximize):
    check_transportation(seed, method, maximize)


def ports(**options):
    costs = pd.DataFrame({"Oslo": [0, 5], "Rome": [1, 9]}, pd.Index(["Oslo", "Bern"], name="plant"))
    return phflow.transportation(costs, {"Bern": 9, "Oslo": 3}, {"Oslo": 4, "Rome": 4}, **options)


def test_a_name_on_both_sides_passes_nothing_on():
    result = phflow.solve(net := ports())
    assert result.objective == 3 * 1 + 4 * 5 + 9  # by way of Oslo, the last unit would cost 6
    assert result.matrix.index.name == "plant"
    assert result.matrix.to_dict() == {"Oslo": {"Oslo": 0, "Bern": 4}, "Rome": {"Oslo": 3, "Bern": 1}}
    assert net.nodes.index.tolist() == ["Oslo", "Bern", "Oslo (customer)", "Rome"]
    net.set_edge("Bern->Oslo", cost=6)
    net.set_node("Bern", supply=20)
    assert (phflow.solve(net).objective, phflow.solve(net).unused["Bern"]) == (36, 15)
    net.remove_node("Rome")
    assert phflow.solve(net).matrix.to_dict() == {"Oslo": {"Oslo": 3, "Bern": 1}}


@pytest.mark.filterwarnings("ignore::phflow.InputWarning")
@pytest.mark.parametrize("name", ["saved.json", "saved.min"])
def test_a_file_and_a_model_keep_the_question(tmp_path, name):
    phflow.write(net := ports(maximize=True), tmp_path / name)
    for problem in (phflow.read(tmp_path / name), phflow.build(net), phflow.build(net, "phs")):
        result = phflow.solve(problem)
        assert result.objective == pytest.approx(4 * 9 + 4 * 5)
        assert result.flow.index.tolist() == net.edges.index.tolist()
        assert result.matrix.loc["Bern"].to_dict() == pytest.approx({"Oslo": 4, "Rome": 4})


def test_a_task_that_nobody_may_do_is_named():
    with pytest.raises(phflow.InfeasibleError, match="no edge leaves or enters the node 'paint'"):
        phflow.solve(phflow.assignment(pd.DataFrame({"saw": [1, 2], "paint": [np.nan, np.nan]})))


def test_labels_of_any_kind_come_back():
    rows, columns = pd.MultiIndex.from_product([["a"], [1, 2]]), pd.date_range("2030-01-01", periods=2)
    plan = phflow.solve(phflow.assignment(pd.DataFrame([[2, 1], [1, 2]], rows, columns))).matrix
    pd.testing.assert_frame_equal(plan, pd.DataFrame([[0.0, 1.0], [1.0, 0.0]], rows, columns))


def test_a_large_assignment_with_distances_goes_to_lemon():
    costs = np.linalg.norm(np.subtract(*np.random.default_rng(0).random((2, 150, 160, 2))), axis=2)
    result = phflow.solve(phflow.assignment(pd.DataFrame(costs)), solver="lemon")
    assert (result.solver, result.status) == ("lemon", "optimal")
    assert result.objective == pytest.approx(costs[linear_sum_assignment(costs)].sum(), rel=1e-12)
    costs[0, 0] = 1e18  # beside it, LEMON would see no other cost
    result = phflow.solve(phflow.assignment(pd.DataFrame(costs)))
    assert result.objective == pytest.approx(costs[linear_sum_assignment(costs)].sum(), rel=1e-6)


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("shape", [(330, 330), (150, 800), (800, 150)])
def test_dense_assignments_are_sifted_to_the_optimum(shape, maximize):
    costs = np.outer(*map(np.arange, shape)) % 1009  # the cheapest cells alone pair few
    result = phflow.solve(phflow.assignment(pd.DataFrame(costs), maximize=maximize), solver="lemon")
    assert (result.solver, result.gap) == ("lemon", 0)
    assert result.objective == costs[linear_sum_assignment(costs, maximize)].sum()


@pytest.mark.parametrize(
    ("costs", "supply", "words"),
    [
        (
            pd.DataFrame({"x": [1, "dear"]}, ["a", "b"]),
            {"a": 1, "b": 1},
            "row 'b', column 'x': the cost must be a",
        ),
        (pd.DataFrame({"x": [1, -np.inf]}, ["a", "b"]), {"a": 1, "b": 1}, "row 'b', column 'x'"),
        (pd.DataFrame({"x": [1, 2]}, ["a", "a"]), {"a": 1}, "'a' occurs more than once"),
        (pd.DataFrame({"x": [1, 2]}, ["a", "b"]), {"a": 1}, "supply lacks 'b'"),
        (pd.DataFrame({"x": [1, 2]}, ["a", "b"]), {"x": 1}, "suppliers are the rows"),
        (pd.DataFrame({"x": [1, 2]}, ["a", "b"]), {"a": 1, "b": -1}, r"supply\['b'\] must not be negative"),
        ({"a": {"x": 1}}, {"a": 1}, "must be a DataFrame"),
    ],
)
def test_faults_in_a_table_of_costs(costs, supply, words):
    with pytest.raises(phflow.InputError, match=words):
        phflow.transportation(costs, supply, {"x": 1})


def check_paths(net, result):
    paths, rebuilt = result.paths(), 0 * result.flow
    ends = net.edges[["tail", "head"]]
    for path in paths:
        assert path.amount > 0
        for step, edge in zip(itertools.pairwise(path.nodes), path.edges, strict=True):
            assert step == tuple(ends.loc[edge])[:: 1 if result.flow[edge] > 0 else -1]
            rebuilt[edge] += math.copysign(path.amount, result.flow[edge])
    assert len(paths) <= len(net.edges) + len(net.nodes)
    assert rebuilt.tolist() == pytest.approx(result.flow.tolist(), rel=1e-8, abs=0)
    return paths


@pytest.mark.filterwarnings("ignore::phflow.InputWarning")  # a two-way edge that pays is used both ways
@given(SEEDS, st.sampled_from(THREE))
def test_paths_and_cycles_add_up_to_the_flow(seed, method):
    nodes, edges = small_networks.description(seed, ("two_way", "lower", "input"), negative=True)
    if math.isfinite(small_networks.optimum(nodes, edges)):
        net = small_networks.network(nodes, edges)
        check_paths(net, phflow.solve(net, method))


def test_paths_are_not_rounded_and_leave_no_dust():
    supplies = {"a": 0.1, "b": 0.2, "hub": 0, "c": -0.3, "big": 1e6, "far": -1e6, "tiny": 1e-5, "near": -1e-5}
    edges = [
        (*ends, {}) for ends in (("a", "hub"), ("b", "hub"), ("hub", "c"), ("big", "far"), ("tiny", "near"))
    ]
    net = network_of(supplies, *edges, ("c", "c", {"cost": -1, "capacity": 1 / 3}))
    paths = check_paths(net, phflow.solve(net))
    assert [path.amount for path in paths] == pytest.approx([1e6, 0.2, 0.1, 1e-5, 1 / 3], rel=1e-12)
    assert [path.is_cycle for path in paths] == [False] * 4 + [True]


def test_no_paths_with_a_gain_or_over_time():
    with pytest.raises(phflow.InputError, match="has a gain"):
        phflow.solve(network_of({"a": 2, "b": -1}, ("a", "b", {"gain": 0.5}))).paths()
    with pytest.raises(phflow.InputError, match="static result"):
        phflow.solve(waterworks()).paths()


def test_the_commands(cli, file):
    clrs = file(MAX_FILE)
    assert "minimum cut\n2->4" in cli("maximum-flow", clrs, 1, 6, "--method", "direct")[1]
    assert cli("maximum-flow", clrs, 3, 6, "--json")[1]["objective"] == 15
    report = cli("shortest-path", "example:paper", 1, 4, "--json", "--paths", "--sensitivity")[1]
    assert report["path"] == report["paths"][0]["nodes"]
    assert len(report["sensitivity"]) == 7
    table = file(",Oslo,Rome,Supply\nMill,4,6,50\nPort,5,-,25\nDemand,35,20,\n", "table.csv")
    assert cli("transportation", table, "--json")[1]["objective"] == 30 * 4 + 5 * 5 + 20 * 6
    assert cli("transportation", table, "--maximize", "--json")[1]["objective"] == 10 * 4 + 25 * 5 + 20 * 6
    jobs = file("Times\n;saw;paint;Ann\nAnn;4,5;1;x\nBob;2;1,5;9\n", "jobs.csv")
    assert cli("assignment", jobs, "--json")[1]["objective"] == 3
    assert "Bob 0 0 1" in " ".join(cli("assignment", jobs, "--maximize")[1].split())
    for arguments, words in (
        (("assignment", table), "'Demand' has no place in a matrix of costs"),
        (("assignment", file("1,2\n3,4\n", "bare.csv")), "line 1: the first row must name the columns"),
        (("assignment", file("saw,paint\n1,2\n3,4\n", "unnamed.csv")), "and the first column the rows"),
        (("assignment", file(",a\nb,dear\n", "word.csv")), "line 2: cost must be a number"),
        (("transportation", "example:paper"), "both receives and sends"),
        (("shortest-path", clrs, 1, 7), "unknown node '7'"),
    ):
        status, _, errors = cli(*arguments)
        assert (status, words in errors) == (2, True), errors
