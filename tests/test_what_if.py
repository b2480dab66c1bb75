"""Throughputs, changing a network, and sensitivity."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import small_networks
from conftest import JAMMED, THREE, by_hour, ferry_and_bridge, network_of, waterworks
from hypothesis import given
from hypothesis import strategies as st

import phflow

SEEDS = st.integers(0, 10**6)
FEATURES = ("two_way", "lower", "throughput", "input", "gain")
pytestmark = pytest.mark.filterwarnings("ignore:.*in both directions at once")


def check_throughput(seed, method):
    nodes, edges = small_networks.description(seed, FEATURES[: 4 if method == "simplex" else 5])
    truth, net = small_networks.optimum(nodes, edges), small_networks.network(nodes, edges)
    if math.isinf(truth):
        with pytest.raises(phflow.InfeasibleError if truth > 0 else phflow.UnboundedError):
            phflow.solve(net, method)
    else:
        result = phflow.solve(net, method)
        assert (result.status, result.objective) == ("optimal", pytest.approx(truth, abs=1e-5))
        assert (list(result.flow.index), list(result.prices.index)) == (list(edges), list(nodes))


@given(SEEDS, st.sampled_from([*THREE, "simplex"]))
def test_throughputs_against_rows_of_an_lp(seed, method):
    check_throughput(seed, method)


def by_a_hub(throughput=4, hub=(), **settings):
    """Four of nine units pass the hub at 2, and five go around at 5."""
    nodes = {"a": 9, "hub": {"throughput": throughput, **dict(hub)}, "b": -9}
    return network_of(
        nodes, ("a", "hub", {"cost": 1}), ("hub", "b", {"cost": 1}), ("a", "b", {"cost": 5}), **settings
    )


@pytest.mark.parametrize("method", THREE)
def test_a_throughput_over_time_limits_what_enters_a_stock_and_what_leaves_it(method):
    assert phflow.solve(by_a_hub(by_hour(4, 0, 20), horizon=3), method).objective == pytest.approx(
        33 + 45 + 18
    )
    full = by_a_hub(hub={"reservoir": {"initial": 50}}, horizon=2)
    full.set_node("a", supply=0, input={})
    result = phflow.solve(full, method)
    assert (result.objective, list(result.stock)) == (pytest.approx(2 * (4 + 25)), ["hub"])


def test_a_throughput_in_parts_models_starts_and_errors():
    net = by_a_hub()
    for model in (phflow.build(net), phflow.build(net, "phs")):
        assert phflow.solve(model).flow.tolist() == pytest.approx([4, 4, 5])
    assert phflow.solve(net, "simplex", start={"a->b": 9}).history.cost.iloc[[0, -1]].tolist() == [45, 33]
    with pytest.raises(phflow.InputError, match=r"not a feasible flow.*throughput"):
        phflow.solve(net, "adjoint", start=[9, 9, 0])
    net.add_port("door", "hub")
    (twice := phflow.Network()).add_part("x", net)
    twice.add_part("y", net)
    twice.join("x.door", "y.door")
    assert phflow.solve(twice, "decomposed").objective == pytest.approx(66)
    net.remove_edge("a->b")
    with pytest.raises(phflow.InfeasibleError, match=r"short by 5: limited by edge 'hub \(throughput"):
        phflow.solve(net)
    assert phflow.solve(net, unmet=10).unmet.to_dict() == {"b": 5}
    for wrong, settings in ((-1, {}), (by_hour(1, -1), {"horizon": 2}), (by_hour(1, 2), {})):
        with pytest.raises(phflow.InputError, match=r"node 'hub'.*throughput"):
            phflow.solve(by_a_hub(wrong, **settings))


@pytest.mark.filterwarnings("ignore:throughputs and")
def test_a_throughput_survives_every_format(tmp_path, file):
    net = by_a_hub()
    copies = [phflow.from_networkx(net.to_networkx()), phflow.from_frames(net.edges, net.nodes)]
    for name in ("net.json", "net.min"):
        phflow.write(net, tmp_path / name)
        copies.append(phflow.read(tmp_path / name))
    nodes = file("node,supply,Max throughput\na,9,\nhub,0,4\nb,-9,inf\n", "nodes.csv")
    copies.append(phflow.read(file("from,to,cost\na,hub,1\nhub,b,1\na,b,5\n", "edges.csv"), nodes=nodes))
    assert [phflow.solve(copy).objective for copy in copies] == [33] * 5


@given(SEEDS)
def test_edits_give_the_network_that_would_have_been_described(seed):
    rng = np.random.default_rng(seed)
    nodes, edges = small_networks.description(seed, FEATURES)
    first = small_networks.network(nodes, edges)
    before, net = (first.nodes, first.edges), first.copy()
    for _ in range(6):
        node = list(nodes)[rng.integers(len(nodes))]
        if (choice := rng.integers(5)) == 0 and len(nodes) > 1:
            net.remove_node(node)
            del nodes[node]
            edges = {name: edge for name, edge in edges.items() if node not in edge[:2]}
        elif choice == 1:
            net.set_node(node, supply=7, input={"cost": 9})
            nodes[node] = nodes[node] | {"supply": 7, "input": nodes[node].get("input", {}) | {"cost": 9}}
        elif choice == 2:
            net.set_node(node, input=None, throughput=None)
            nodes[node] = {"supply": nodes[node]["supply"]}
        elif edges and choice == 3:
            net.remove_edge(edge := list(edges)[rng.integers(len(edges))])
            del edges[edge]
        elif edges:
            net.set_edge(edge := list(edges)[rng.integers(len(edges))], cost=8, capacity=None)
            edges = small_networks.with_edge(edges, edge, cost=8, capacity=None)
    described = small_networks.network(nodes, edges)
    for ours, theirs in zip(
        (net.nodes, net.edges, first.nodes, first.edges),
        (described.nodes, described.edges, *before),
        strict=True,
    ):
        pd.testing.assert_frame_equal(ours, theirs, check_like=True)


def test_edges_keep_their_ids_when_another_goes(tmp_path):
    net = network_of({"a": 1, "b": -1}, *[("a", "b", {"cost": cost}) for cost in (1, 2, 3)])
    net.remove_edge("a->b")
    phflow.write(net, tmp_path / "net.json")
    assert phflow.read(tmp_path / "net.json").edges.cost.to_dict() == {"a->b#2": 2, "a->b#3": 3}
    net.add_edge("a", "b")
    assert phflow.solve(net).flow.to_dict() == {"a->b#2": 0, "a->b#3": 0, "a->b": 1}


def test_a_refused_edit_changes_nothing_and_an_old_result_stays():
    result = phflow.solve(net := ferry_and_bridge())
    for edit, words in (
        (lambda: net.set_edge("fery", cost=1), "unknown edge 'fery'; did you mean 'ferry'"),
        (lambda: net.set_edge("ferry", cost=1, lower=6), "edge 'ferry': the lower bound 6 is above"),
        (lambda: net.set_edge("ferry", capcity=1), "did you mean 'capacity'"),
        (lambda: net.set_node("a", supply=1, input={"cost": "x"}), "node 'a': input: cost must be"),
        (lambda: net.remove_node("c"), "unknown node 'c'"),
    ):
        with pytest.raises(phflow.InputError, match=words):
            edit()
    assert phflow.solve(net).objective == 34
    net.set_edge("ferry", cost=7)
    assert (phflow.solve(net).objective, result.objective, result.sensitivity().cost_high["ferry"]) == (
        54,
        34,
        6,
    )


def test_edits_over_time_keep_series_and_their_zone():
    net = waterworks(initial=1)
    net.set_node("tank", reservoir={"capacity": 1})
    assert net.nodes.reservoir["tank"] == {"initial": 1, "capacity": 1}
    net.set_node("well", input={"cost": 2})
    assert phflow.solve(net).objective == pytest.approx(10)
    hours = pd.date_range("2030-03-31", periods=4, freq="h", tz="Europe/Berlin")
    net.set_edge("main", cost=pd.Series(1.0, hours))
    net.set_edge("main", capacity=9)
    result = phflow.solve(net)
    assert (result.objective, str(result.flow.index.tz)) == (pytest.approx(15), "Europe/Berlin")


def test_edits_inside_parts_and_of_joins(tmp_path):
    part = ferry_and_bridge()
    part.add_port("far", "b")
    (pair := phflow.Network()).add_part("x", part)
    pair.add_part("y", part)
    pair.join("x.far", "y.far", id="link")
    (net := phflow.Network()).add_part("p", pair)
    net.add_part("q", pair)
    net.set_edge("q.y.ferry", cost=1)
    assert (phflow.solve(net).objective, phflow.solve(pair).objective) == (4 * 34 - 5, 68)
    net.set_node("p.x.b", supply=-8)
    net.set_node("p.y.b", supply=-10)
    net.set_edge("p.link", cost=3)
    phflow.write(net, tmp_path / "net.json")
    assert phflow.solve(phflow.read(tmp_path / "net.json")).objective == 4 * 34 - 5 + 3
    net.remove_edge("p.link")
    net.remove_node("q.x.a")
    assert len(net.edges) == 7
    with pytest.raises(phflow.InputError, match=r"node 'q\.x\.b': it belongs to the port 'far'"):
        net.remove_node("q.x.b")


def check_ranges(seed, method, features):
    nodes, edges = small_networks.description(seed, features, negative=seed % 3 == 0)
    if math.isinf(least := small_networks.optimum(nodes, edges)):
        return
    result = phflow.solve(small_networks.network(nodes, edges), method)
    solved, step = result._solved, 1 / 256
    for k, (edge, (low, high, value)) in enumerate(result.sensitivity().iterrows()):
        data, back = edges[edge][2], solved.network.edges.reverse_edge
        carried = solved.solution.flow[k] + (solved.solution.flow[back[k]] if k in back else 0)

        def stays(cost, edge=edge, data=data, carried=carried):
            anew = small_networks.optimum(nodes, small_networks.with_edge(edges, edge, cost=cost))
            return anew >= least + (cost - data["cost"]) * carried - 1e-7

        assert low <= data["cost"] <= high
        for end, outward in ((low, -1), (high, 1)):
            if math.isinf(end):
                assert stays(100 * outward), edge
            else:
                assert (stays(end), stays(end + outward * step)) == (True, False), edge
        wider = small_networks.with_edge(edges, edge, capacity=data.get("capacity", 1e6) + step)
        assert value == pytest.approx((least - small_networks.optimum(nodes, wider)) / step, abs=1e-5), edge


@given(SEEDS, st.sampled_from(THREE), st.sets(st.sampled_from(FEATURES)))
def test_each_range_holds_to_its_end_and_no_further(seed, method, features):
    check_ranges(seed, method, features)


def test_capacity_in_series_is_worth_nothing_alone():
    """A spreadsheet's report gives one of the two full edges the whole 3."""
    full = {"capacity": 4, "cost": 1}
    net = network_of({"a": 9, "m": 0, "b": -9}, ("a", "m", full), ("m", "b", full), ("a", "b", {"cost": 5}))
    result = phflow.solve(net)
    assert result.reduced_costs.sum() == -3
    assert result.sensitivity().values.tolist() == [[-np.inf, 4, 0], [-np.inf, 4, 0], [2, np.inf, 0]]


def test_a_small_range_survives_beside_a_huge_penalty():
    net = network_of({"s": 9, "a": 0, "b": -9}, ("a", "b", {"cost": 1}), ("a", "b", {"cost": 2}))
    net.add_edge("b", "s", cost=0)
    net.add_edge("s", "a", cost=0)
    net.add_node("far", supply=-1)
    net.add_edge("b", "far", cost=10**10)
    net.set_node("s", supply=10)
    assert phflow.solve(net).sensitivity().cost_high["a->b"] == 2


def test_ranges_at_a_breakpoint_and_with_congestion():
    kinked = ferry_and_bridge({"capacity": None, "piecewise": {"breakpoints": [3], "slopes": [0, 7]}})
    assert phflow.solve(kinked).sensitivity().values.tolist() == [[-1, 6, 0], [2, 9, 0]]
    for method in THREE:
        jammed = phflow.solve(ferry_and_bridge(JAMMED | {"capacity": 2}), method).sensitivity()
        assert jammed.loc["ferry"].tolist() == pytest.approx([-np.inf, 2, 2], abs=1e-4)  # 6 less 2·2
        assert phflow.solve(ferry_and_bridge(JAMMED), method).sensitivity().loc["bridge"].tolist() == [
            6,
            6,
            0,
        ]


def test_where_no_range_is_given():
    model = phflow.build(ferry_and_bridge({"integer": True}))
    model.cost["bridge"] = 7
    assert phflow.solve(model).sensitivity().loc["ferry"].tolist() == [-np.inf, 7, 5]
    model.quota = pyo.Constraint(expr=model.flow["ferry"] <= 3)
    for problem, words in (
        (model, "constraints or an objective of your own"),
        (ferry_and_bridge({"fixed_cost": 1}), "edge 'ferry'"),
        (ferry_and_bridge({"integer": True, "capacity": 4.5}), "edge 'ferry'"),
        (waterworks(), "static result"),
    ):
        with pytest.raises(phflow.InputError, match=words):
            phflow.solve(problem).sensitivity()


def test_the_workbook_has_the_ranges_or_says_why_not(tmp_path, monkeypatch):
    result = phflow.solve(ferry_and_bridge({"id": "=1+1"}))
    result.write(path := tmp_path / "plan.xlsx")
    sheet = pd.read_excel(path, "sensitivity", index_col=0).astype(float)
    assert sheet.to_dict("index")["=1+1"] == {
        "cost": 2,
        "cost_low": -np.inf,
        "cost_high": 6,
        "capacity_value": 4,
    }
    monkeypatch.setattr("phflow.results.writing._WORK_ON_RANGES", 1)
    result.write(path)
    assert "--sensitivity" in pd.read_excel(path, "summary", index_col=0).loc["sensitivity"].item()


def test_direct_gives_clean_prices():
    assert phflow.solve(phflow.example("paper"), "direct").prices.tolist() == [4, 3, 2, 1, 0]


@pytest.mark.parametrize("seed", [*range(20), 102, 425])  # the last two have prices that Ipopt lets drift
def test_whole_costs_give_whole_prices_by_direct(seed):
    prices = phflow.solve(small_networks.network(*small_networks.description(seed)), "direct").prices
    assert prices.tolist() == prices.round().tolist()
