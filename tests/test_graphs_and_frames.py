"""Graphs and frames as their users have them."""

import copy
import datetime as dt
import io
import pickle
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from conftest import ferry_and_bridge, network_of
from test_shapes import COST, LEAST, PIECES, SUPPLY

import phflow

pytestmark = pytest.mark.filterwarnings("error::phflow.InputWarning")


def least(network, **options):
    return phflow.solve(network, **options).objective


def diamond(kind=nx.DiGraph, weight="weight"):
    graph = kind()
    graph.add_nodes_from([("s", {"demand": -6}), "u", "v", ("t", {"demand": 6})])
    graph.add_weighted_edges_from([("s", "v", 3), ("u", "t", 1), ("v", "t", 4)], weight)
    graph.add_edge("s", "u", capacity=4, **{weight: 2})
    return graph


BY_NETWORKX = nx.min_cost_flow_cost(diamond())


@pytest.mark.parametrize(
    ("graph", "names", "message"),
    [
        (diamond(weight="km"), {}, "no edge has the attribute 'weight', but 'km' holds numbers"),
        (diamond(weight="km"), {"weight": "miles"}, "no edge has the attribute 'miles'"),
        (diamond(), {"capacity": "limit"}, "no edge has the attribute 'limit'"),
        (diamond(), {"demand": "need"}, "no node has the attribute 'need'"),
    ],
)
def test_an_attribute_that_nothing_has(graph, names, message):
    with pytest.raises(phflow.InputError, match=message):
        phflow.from_networkx(graph, **names)
    assert least(phflow.from_networkx(graph, weight=None)) == 0


def test_functions_for_attributes():
    network = phflow.from_networkx(
        diamond(),
        weight=lambda u, v, data: 10 * data["weight"],
        capacity=lambda u, v, data: data.get("capacity", 50) / 2,
        demand=lambda node, data: data.get("demand", 0) / 2,
    )
    assert least(network) == 5 * BY_NETWORKX
    assert least(phflow.from_networkx(diamond(), weight=lambda u, v, data: None if v == "u" else 1)) == 12


@pytest.mark.parametrize("kind", [nx.DiGraph, nx.MultiDiGraph])
def test_graphml_with_text_numbers_and_repeated_ids(kind):
    graph = diamond(kind)
    for *_, data in (*graph.edges(data=True), *graph.nodes(data=True)):
        data |= {name: str(value) for name, value in data.items()}
    assert least(phflow.from_networkx(nx.parse_graphml("".join(nx.generate_graphml(graph))))) == BY_NETWORKX


def test_a_street_graph():
    graph = diamond(nx.MultiDiGraph, "length")
    for k, (*_, data) in enumerate(graph.edges(data=True)):
        data |= {"id": [k, k + 9], "osmid": [k, k + 9], "name": ["High St", "Low St"], "oneway": False}
    assert least(phflow.from_networkx(graph, weight="length")) == BY_NETWORKX


@pytest.mark.parametrize(
    "pos",
    [
        *[(1.5, -2), [1.5, -2, 7], np.array([1.5, -2]), "1.5,-2", "1.5,-2!", "(1.5, -2.0)", 1.5 - 2j],
        *[{"x": 1.5, "y": -2}, SimpleNamespace(x=1.5, y=-2), "POINT (1.5 -2)"],
    ],
)
def test_pos_in_any_form(pos):
    graph = diamond()
    graph.nodes["s"]["pos"] = pos
    assert list(phflow.from_networkx(graph).nodes.position["s"]) == [1.5, -2]


def line(cost, **settings):
    """One unit per time takes one edge, so the objective is the integral of the cost."""
    return network_of({"a": 1, "b": -1}, ("a", "b", {"cost": cost}), **settings)


def hourly(*values, zone=None):
    return pd.Series(values, pd.date_range("2026-10-25", periods=len(values), freq="h", tz=zone))


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_a_round_trip_keeps_all_settings(zone):
    prices = hourly(9, 1, 3, 5, zone=zone)
    network = line(prices, name="tariff", horizon=120, time_unit="min", start=prices.index[1])
    back = phflow.from_networkx(network.to_networkx())
    assert (back.name, back.horizon, back.time_unit, back.start) == ("tariff", 120, "min", network.start)
    assert least(back) == pytest.approx(360)


def test_a_demand_series_without_a_sign():
    graph = nx.DiGraph([("a", "b", {"weight": 1})], horizon=2)
    graph.add_nodes_from([("a", {"input": {}}), ("b", {"demand": pd.Series([1, 3, 5], dtype="uint8")})])
    assert least(phflow.from_networkx(graph)) == pytest.approx(6)


def from_csv(text, **options):
    return pd.read_csv(io.StringIO(text.format(**PIECES)), **options)


SUPPLIES, DEMANDS = pd.Series({"Mill": 30, "Port": 25}), pd.Series({"Oslo": 20, "Rome": 15, "Bern": 20})


@pytest.mark.parametrize(
    "frames",
    [
        (from_csv("Source,Target,Cost (EUR/t)\n{routes}"), from_csv("Node,Supply\n{amounts}")),
        (pd.Series(COST, name="cost"), pd.Series(SUPPLY, name="supply")),
        (from_csv("{table}"),),
        (from_csv("{table}", index_col=0),),
        (from_csv("{table}", index_col=0).T,),
        (from_csv("{costs}", index_col=0), [SUPPLIES.rename("supply"), DEMANDS.rename("demand")]),
        (from_csv("from,to,cost\n{routes}", dtype="category"), from_csv("id,b\n{amounts}").convert_dtypes()),
    ],
)
def test_frames_take_the_shapes_of_files(frames):
    assert least(phflow.from_frames(*frames)) == LEAST


def test_frames_have_no_silent_default():
    edges, nodes = from_csv("from,to,km\n{routes}"), from_csv("id,supply\n{amounts}")
    with pytest.raises(phflow.InputError, match=r"no cost was found.*'km'"):
        phflow.from_frames(edges, nodes)
    assert least(phflow.from_frames(edges, nodes, columns={"cost": "km"})) == LEAST


def test_supplies_in_single_precision_add_up():
    nodes = pd.DataFrame({"id": list("abc"), "supply": np.float32([0.7, 0.1, -0.8])})
    assert least(phflow.from_frames(from_csv("from,to,cost\na,c,1\nb,c,3"), nodes)) == pytest.approx(1)


@pytest.mark.parametrize(
    "length",
    [
        *[dt.timedelta(minutes=90), pd.Timedelta("90min")],
        *(np.timedelta64(90, "m").astype(f"m8[{unit}]") for unit in ("m", "s", "ms", "us", "ns")),
    ],
)
def test_timedeltas_of_any_resolution(length):
    network = line({"times": [0 * length, length], "values": [0, 4]}, horizon=length)
    result = phflow.solve(network, step=length / 3)
    assert (network.horizon, result.objective, len(result.flow)) == (1.5, pytest.approx(3), 4)
    assert least(line(pd.Series([0, 4], [0 * length, length]), horizon=90, time_unit="min")) == pytest.approx(
        180
    )
    network.add_edge("a", "b", id="slow", transit=length)
    assert network.edges.transit["slow"] == 1.5
    edges = pd.DataFrame({"from": ["a"], "to": "b", "cost": 1, "transit": np.array([length])})
    assert phflow.from_frames(edges, horizon=3).edges.transit.item() == 1.5


@pytest.mark.parametrize(
    ("cost", "settings"),
    [
        (pd.Series([1, 4], [3, 4]), {"horizon": 4}),
        (hourly(1, 2, 3), {"horizon": 24}),
        (hourly(1, 2, 3), {"horizon": 2, "start": "2027-01-01"}),
    ],
)
def test_measured_data_must_cover_the_horizon(cost, settings):
    with pytest.raises(phflow.InputError, match="'a->b': the series of its cost runs from"):
        least(line(cost, **settings))


def test_a_listed_series_holds_its_end_values_and_says_so():
    with pytest.warns(phflow.InputWarning, match="its end values hold outside"):
        assert least(line({"times": [1, 2], "values": [1, 3]}, horizon=5)) == pytest.approx(1 + 2 + 9)


def test_a_result_file_has_the_hour_that_comes_twice(tmp_path):
    prices = hourly(1, 2, 3, 4, 5, zone="Europe/Berlin")
    result = phflow.solve(line(prices, horizon=4), step=1)
    for name, reader in (("plan.csv", pd.read_csv), ("plan.xlsx", lambda path: pd.read_excel(path, "flow"))):
        result.write(tmp_path / name)
        assert list(pd.to_datetime(reader(tmp_path / name)["date"], utc=True)) == list(prices.index)


@pytest.mark.parametrize(
    "edit",
    [
        "net.edges.loc['ferry', 'cost'] = 5",
        "net.edges.at['ferry', 'cost'] = 5",
        "net.edges.iloc[0, 4] = 5",
        "net.edges['cost'] = 5",
        "net.edges['cost'] *= 2",
        "net.edges.loc['ferry', 'cost'] += 1",
        "net.edges.cost = 5",
        "net.edges.cost['ferry'] = 5",
        "net.edges['cost'].iloc[0] = 5",
        "net.edges.loc['ferry']['cost'] = 5",
        "net.edges.drop('ferry', inplace=True)",
        "net.edges.update(net.edges)",
        "net.nodes.loc['a', 'supply'] = 5",
    ],
)
@pytest.mark.filterwarnings("ignore:.*(chained|copy)")
def test_an_edit_of_a_copy_warns_at_the_next_solve(edit):
    exec(edit, {"net": (net := ferry_and_bridge())})
    with pytest.warns(phflow.InputWarning, match=r"was edited.*from_frames"):
        assert least(net) == 34
    pd.testing.assert_frame_equal(net.edges, ferry_and_bridge().edges)
    pd.testing.assert_frame_equal(net.nodes, ferry_and_bridge().nodes)


def test_a_kept_table_may_be_edited():
    net = ferry_and_bridge()
    edges = net.edges
    edges.loc["bridge", "cost"] = 1
    with pytest.warns(phflow.InputWarning, match=r"net\.edges"):
        assert least(net) == 34
    edges["cost"] *= 2
    assert (least(phflow.from_frames(edges, net.nodes)), least(net)) == (18, 34)
    for twin in (net.edges.copy(), copy.deepcopy(net.edges), pickle.loads(pickle.dumps(net.edges))):
        pd.testing.assert_frame_equal(twin, net.edges)
    cost, row = net.edges.cost, net.edges.loc["ferry"]
    pd.testing.assert_series_equal(cost, edges.cost.copy() * 0 + [2, 6])
    cost["ferry"] = row["cost"] = 7
    with pytest.warns(phflow.InputWarning, match=r"net\.edges"):
        assert (cost.sum(), row.cost, least(net)) == (13, 7, 34)


@pytest.mark.parametrize("data", [{"gain": 0.9}, {"transit": 1}])
def test_flow_cannot_go_backward_through_a_gain_or_a_transit_time(data):
    network = network_of({"a": -1, "b": {"input": {}}}, ("a", "b", {"lower": -5, **data}), horizon=4)
    for attempt in (phflow.solve, phflow.build, phflow.quickest, lambda net: phflow.time_expanded(net, 1)):
        with pytest.raises(phflow.InputError, match=r"'a->b'.*add a second edge"):
            attempt(network)


def test_a_two_way_edge_between_leaking_tanks_can_be_expanded():
    nodes = {"a": {"reservoir": {"leak": 0.1, "final": 1}}, "b": {"reservoir": {"initial": 5, "leak": 0.1}}}
    network = network_of(nodes, ("a", "b", {"lower": -5, "capacity": 0, "cost": -1}), horizon=2)
    assert least(phflow.time_expanded(network, 0.01)) == pytest.approx(least(network), rel=1e-3)


def test_quickest_does_not_run_past_measured_data():
    nodes = {"a": {"reservoir": {"initial": 6, "final": 0}}, "b": {"reservoir": {}}}
    with pytest.raises(phflow.InputError, match="the series of its capacity"):
        phflow.quickest(network_of(nodes, ("a", "b", {"capacity": hourly(1, 1, 1)}), horizon=2))
    network = network_of(nodes, ("a", "b", {"capacity": hourly(*[1] * 8)}), horizon=2)
    assert phflow.quickest(network).objective == pytest.approx(6, rel=1e-3)
