"""Trips and commodities from Python, JSON, tables and TNTP; and their results as text, files and pictures."""

import io
import json

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pandas as pd
import pytest
import roads
from conftest import network_of, shared
from test_commodities import braess, bridge

import phflow

EDGES = "from,to,cost\n1,2,1\n2,3,2\n3,1,4\n"
LIST = "origin,destination,amount\n1,3,5\n3,2,1.5\n"
WANTED = {(1, 3): 5, (3, 2): 1.5}
COST = 5 * 3 + 1.5 * 5
MATRIX = pd.DataFrame([[0, 0, 5], [np.nan, 0, 0], [0, 1.5, 0]], [1, 2, 3], [1, 2, 3])


def ring():
    return network_of({1: 0, 2: 0, 3: 0}, (1, 2, {"cost": 1}), (2, 3, {"cost": 2}), (3, 1, {"cost": 4}))


def trips_of(network):
    return {(int(o), int(d)): x for o, d, x in network.trips.itertuples(index=False)}


def frame(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    "trips",
    [
        frame(LIST),
        frame(LIST).astype(float),
        frame(LIST).iloc[:, ::-1],
        frame(LIST).set_axis(["x", "y"]),
        frame(LIST).set_axis(["From", "To", "Trips"], axis=1),
        frame(LIST).set_axis(["o", "d", "demand"], axis=1),
        frame(LIST, index_col=[0, 1]),
        frame(LIST).to_dict("records"),
        frame(LIST).to_dict("list"),
        pd.Series(WANTED),
        MATRIX,
        MATRIX.iloc[[2, 0], 1:],
        MATRIX.stack().dropna(),
        frame(MATRIX.to_csv()),
        frame(MATRIX.to_csv(), index_col=0),
        frame(LIST).pivot_table("amount", "origin", "destination", "sum", margins=True, margins_name="Total"),
        frame(LIST).pivot(index="destination", columns="origin", values="amount"),
        WANTED,
        {1: {3: 5}, 3: {2: 1.5}},
        [(1, 3, 2), (3, 2, 1.5), (1, 3, 3)],
    ],
    ids=lambda trips: type(trips).__name__,
)
def test_whatever_add_trips_takes(trips):
    network = ring()
    network.add_trips(trips)
    assert trips_of(network) == WANTED


def test_nodes_may_be_called_like_headings_and_count_from_0():
    network = network_of({"source": 0, "sink": 0, 0: 0, 1: 0})
    network.add_trips(pd.DataFrame([[0, 2], [3, 0]], ["source", "sink"], ["source", "sink"]))
    network.add_trips(pd.DataFrame([[0, 7], [0, 0]]))
    assert network.trips.to_numpy().tolist() == [["source", "sink", 2], ["sink", "source", 3], [0, 1, 7]]


@pytest.mark.parametrize(
    ("trips", "message"),
    [
        (frame(LIST.replace("3,2,", "3,7,")), "trips row 1: unknown node 7"),
        (frame(LIST.replace("1.5", "-1")), "trips row 1: the amount must not be negative"),
        (frame(LIST.replace("1.5", "")), "trips row 1: amount is NaN"),
        (frame(LIST.replace("1.5", "inf")), "trips row 1: the amount must be finite"),
        (frame(LIST.replace("3,2,", ",2,")), "trips row 1: origin is NaN"),
        (frame(LIST.replace("origin", "orign")), "expected the columns origin, destination and amount"),
        (frame(LIST).iloc[:, :2], "no column 'amount'"),
        (frame(LIST).assign(trips=1), "'amount', 'trips' may each be the amount"),
        (MATRIX.set_axis([1, 2, 2]), "has 2 twice"),
        (MATRIX.to_numpy(), "must be a DataFrame"),
        ([[1, 2, 3]] * 3, "must be a DataFrame"),
        ({1: 5}, "must be a DataFrame"),
        ("trips.csv", "trips"),
    ],
)
def test_faulty_trips_are_named_and_none_is_added(trips, message):
    network = ring()
    with pytest.raises(phflow.InputError, match=message):
        network.add_trips(trips)
    assert network.trips.empty


def test_no_trips_are_no_fault():
    network = ring()
    for none in ({}, [], frame(LIST).iloc[:0], 0 * MATRIX):
        network.add_trips(none)
    assert phflow.solve(network).objective == 0


TABLES = {
    "list": LIST,
    "other words": "From zone;To zone;Trips\n1;3;5\n3;2;1,5\n",
    "matrix": ",1,2,3\n1,0,0,5\n2,,,\n3,-,1.5,0\n",
    "corner": "origin \\ destination,3,2\n1,5,0\n3,0,1.5\n",
    "zones": "zone,3,2\n1,5,0\n3,0,1.5\n",
    "turned": "to \\ from,1,3\n3,5,0\n2,0,1.5\n",
    "totals": "Trips a day\n\n,2,3,Total\n1,0,5,5\n3,1.5,0,1.5\nTotal,1.5,5,6.5\n",
    "tntp": "<NUMBER OF ZONES> 3\n<END OF METADATA>\nOrigin 1\n3 : 5;\nOrigin 3\n2 : 1.5;\n",
}
ROADS = "<NUMBER OF NODES> 3\n<NUMBER OF LINKS> 3\n<END OF METADATA>\n" + "".join(
    f"{tail} {head} 10 1 {time} 0 4 0 0 1 ;\n" for tail, head, time in ((1, 2, 1), (2, 3, 2), (3, 1, 4))
)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("network", [EDGES, ROADS], ids=["table", "tntp"])
@pytest.mark.parametrize("table", TABLES)
def test_a_file_of_trips(file, network, table):
    read = phflow.read(file(network), trips=file(TABLES[table], "demand.txt"))
    assert trips_of(read) == WANTED
    assert phflow.solve(read).objective == COST


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("trips", "list"),
        ("OD matrix", "matrix"),
        ("town_trips", "zones"),
        ("demand", "list"),
        ("x", "other words"),
    ],
)
def test_trips_in_a_folder(file, tmp_path, name, table):
    file(EDGES, "links.csv"), file(TABLES[table], f"{name}.csv")
    assert trips_of(phflow.read(tmp_path)) == WANTED


def test_a_list_beside_supplies_is_not_taken_for_trips(file, tmp_path):
    file(EDGES, "edges.csv"), file("node,supply\n1,2\n2,0\n3,-2\n", "nodes.csv")
    file("from,to,flow\n1,2,2\n2,3,2\n", "solution.csv")
    with pytest.warns(phflow.InputWarning):
        assert phflow.solve(phflow.read(tmp_path)).objective == 6


def test_repeated_trips_in_a_file_add_up_with_a_warning(file):
    with pytest.warns(phflow.InputWarning, match="line 4: the trips from '1' to '3' are listed again"):
        assert trips_of(phflow.read(file(EDGES), trips=file(LIST + "1,3,2\n", "t.csv")))[1, 3] == 7


def test_the_amount_can_be_chosen(file):
    edges, trips = file(EDGES), file("from,to,am,pm\n1,3,5,7\n", "t.csv")
    with pytest.raises(phflow.InputError, match="--column demand=am"):
        phflow.read(edges, trips=trips)
    with pytest.warns(phflow.InputWarning, match="'am' is not used"):
        assert trips_of(phflow.read(edges, trips=trips, columns={"demand": "pm"})) == {(1, 3): 7}


@pytest.mark.filterwarnings("error")
def test_a_workbook_with_zones_and_trips(tmp_path):
    with pd.ExcelWriter(tmp_path / "town.xlsx") as book:
        frame(EDGES + "1,3,9\n").to_excel(book, sheet_name="edges", index=False)
        frame("node,through\n1,yes\n2,no\n3,\n").to_excel(book, sheet_name="nodes", index=False)
        MATRIX.to_excel(book, sheet_name="Trips")
    assert phflow.solve(phflow.read(tmp_path / "town.xlsx")).objective == 5 * 9 + 1.5 * 5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "supplies",
    [
        "commodity,node,supply\noil,1,5\noil,3,-5\ngas,3,1.5\ngas,2,-1.5\n",
        "product,node,supply,demand\noil,1,5,\noil,3,,5\ngas,3,1.5,0\ngas,2,0,1.5\n",
        "node,commodity,demand\n1,oil,-5\n3,oil,5\n3,gas,-1.5\n2,gas,1.5\n",
        "commodity,origin,destination,amount\noil,1,3,5\ngas,3,2,1.5\n",
    ],
)
@pytest.mark.parametrize(
    "costs", ["commodity,from,to,cost\noil,2,3,7\n", "commodity,edge,cost\noil,2->3,7\n"]
)
def test_commodities_in_tables(file, tmp_path, supplies, costs):
    file(EDGES, "edges.csv"), file(supplies, "goods.csv"), file(costs, "tariffs.csv")
    result = phflow.solve(phflow.read(tmp_path))
    assert (result.objective, list(result.commodity_flow)) == (COST + 5 * 5, ["oil", "gas"])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "commodities",
            "commodity,node,supply\noil,1,5\noil,1,-5\n",
            "line 3: commodity 'oil' has '1' twice",
        ),
        ("commodities", "commodity,from,to,amount\noil,1,2,5\noil,2,3,1\n", "line 3: .*several origins"),
        (
            "tariffs",
            "commodity,edge,cost\ncoal,1->2,1\n",
            "line 2: commodity 'coal' has costs, but no supply",
        ),
        (
            "commodities",
            "commodity,node,supply\noil,1,5\noil,3,\n",
            "line 3: the cell under 'supply' is empty",
        ),
        ("tariffs", "commodity,from,to,cost\noil,2,1,1\n", "line 2: no edge leads from '2' to '1'"),
        ("limits", "commodity,from,to,capacity\noil,1,2,1\n", "commodities share the edges"),
    ],
)
def test_faulty_commodities_name_their_line(file, tmp_path, name, content, message):
    file(EDGES, "edges.csv"), file("commodity,node,supply\noil,1,5\noil,3,-5\n", "commodities.csv")
    file(content, f"{name}.csv")
    with pytest.raises(phflow.InputError, match=message):
        phflow.read(tmp_path)


def test_commodities_are_not_pooled_for_a_further_column(file):
    edges = file(EDGES + "3,4,1\n4,1,1\n")
    nodes = file("node,commodity,supply,remark\n1,oil,1,x\n2,gas,-1,y\n3,gas,1,z\n4,oil,-1,w\n", "nodes.csv")
    with pytest.warns(phflow.InputWarning, match="'remark' is not used"):
        assert phflow.solve(phflow.read(edges, nodes=nodes)).objective == 4 + 3


def test_nothing_is_lost_on_the_way_through_json_networkx_or_frames(tmp_path):
    network = roads.city(3, 3)
    network.add_node("1")
    network.add_edge("1", 1, id=7)
    by_frames = phflow.from_frames(network.edges, network.nodes, trips=network.trips)
    pd.testing.assert_frame_equal(by_frames.nodes, network.nodes)
    pd.testing.assert_frame_equal(by_frames.edges, network.edges, check_like=True)
    network.add_commodity("oil", {"1": 2, 1: -2}, cost={7: 3, network.edges.index[0]: None})
    phflow.write(network, path := tmp_path / "town.json")
    for twin in (phflow.read(path), phflow.from_networkx(network.to_networkx(), demand=None)):
        assert twin._demand.named == network._demand.named
        assert trips_of(twin) == trips_of(network)
        assert phflow.solve(twin).objective == pytest.approx(phflow.solve(by_frames).objective + 6)
    with pytest.raises(phflow.InputError, match="DIMACS cannot hold trips"):
        phflow.write(bridge(), tmp_path / "bridge.min")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"trips": [{"origin": 1, "destination": 9, "amount": 1}]}, r"trips\[0\]: unknown node 9"),
        ({"trips": [{"origin": 1, "destination": 2}]}, r"trips\[0\]: entry lacks the key 'amount'"),
        ({"trips": {"1": 2}}, "trips must be a list"),
        (
            {"commodities": [{"id": "oil", "supply": {"1": "2"}}]},
            r"commodities\[0\]: .*supply\[1\] must be a number",
        ),
        ({"commodities": [{"id": "oil", "supply": [1, 2]}]}, "a number for each id"),
        ({"commodities": [{"id": "oil", "supply": {}}] * 2}, r"commodities\[1\]: .*already"),
    ],
)
def test_faults_in_json(file, more, message):
    with pytest.raises(phflow.InputError, match=message):
        phflow.read(file(json.dumps({"nodes": [{"id": 1}, {"id": 2}], "edges": []} | more)))


TOWN = """<NUMBER OF ZONES> 3
<NUMBER OF NODES> 5
<FIRST THRU NODE> 4
<NUMBER OF LINKS> 6
<END OF METADATA>
1 3 9 0 0 0.15 4 0 0 1 ;
3 2 9 0 0 0.15 4 0 0 1 ;
1 4 9 0 0 0.15 4 0 0 1 ;
4 5 10 2 10 1 1 0 30 1 ;
4 5 10 8 12 1 1 0 0 1 ;
5 2 9 0 0 0.15 4 0 0 1 ;
"""


@pytest.mark.parametrize(
    ("options", "first"),
    [
        ({}, 130 / 11),
        ({"toll_weight": 0.1, "distance_weight": 0.25}, 245 / 22),
        ({"objective": "system"}, 125 / 11),
    ],
)
def test_tntp_with_zones_parallel_links_tolls_and_links_of_no_time(file, tmp_path, options, first):
    """20 trips avoid zone 3, and choose between 10 + x and 12 + 1.2 x."""
    file("<END OF METADATA>\nOrigin 1\n2 : 20; 3 : 1;\nOrigin 3\n2 : 2;\n", "town_trips.tntp")
    result = phflow.solve(phflow.read(file(TOWN, "town_net.tntp"), **options))
    assert result.flow.tolist() == pytest.approx([1, 2, 20, first, 20 - first, 20], abs=1e-4)
    result.write(tmp_path / "town_flow.tntp")
    written = pd.read_csv(tmp_path / "town_flow.tntp", sep="\t")
    assert list(written) == ["From", "To", "Volume", "Cost"]
    assert written.iloc[3].tolist() == pytest.approx(
        [4, 5, first, 10 + first + 3.5 * ("toll_weight" in options)]
    )


def test_tntp_nodes_may_keep_the_numbers_of_their_map(file):
    links = "<NUMBER OF NODES> 2\n<NUMBER OF LINKS> 1\n75674 75778 10 1 3 0 4 0 0 1 ;\n"
    trips = file("Origin 75674\n75778 : 2;\n", "trips.txt")
    assert phflow.solve(phflow.read(file(links), trips=trips)).objective == 6


def test_the_flow_file_is_the_published_one(cli, tmp_path):
    network = shared("instances/tntp/SiouxFalls_net.tntp")
    assert cli("solve", network, "--tolerance", 1e-10, "--output", tmp_path / "flow.tntp")[0] == 0
    ours, theirs = (
        np.loadtxt(path, skiprows=1)
        for path in (tmp_path / "flow.tntp", network.with_name("SiouxFalls_flow.tntp"))
    )
    assert ours == pytest.approx(theirs, rel=1e-6)


COMMALAB = " 3\n 3\n 2\n1 2 1 9\n2 3 2 4\n1 3 7 9\n1 3 5\n2 3 1\n"


def test_commalab(file):
    assert phflow.solve(phflow.read(file(COMMALAB))).objective == 2 + 3 * 3 + 2 * 7
    for content, message in (
        (COMMALAB[:-6], "declares 3 edges and 2 trips.*truncated"),
        (COMMALAB.replace("1 3 5", "1 4 5"), "line 7: unknown node 4"),
        (COMMALAB.replace("2 3 2 4", "2 3 2"), "line 5: expected tail, head, cost, capacity"),
    ):
        with pytest.raises(phflow.InputError, match=message):
            phflow.read(file(content))


def test_the_command_line(cli, tmp_path):
    phflow.write(bridge(), path := tmp_path / "bridge.json")
    status, report, _ = cli("solve", path, "--json", "--paths")
    assert (status, report["flow"], report["tolls"]) == (
        0,
        [3, 4, 3, 4, 7, 3, 0],
        [{"edge": "bridge", "toll": 4}],
    )
    assert {"commodity": "b", "edge": "bridge", "flow": 4} in report["commodity_flow"]
    assert report["trip_costs"][0] == {"commodity": "a", "origin": "a", "destination": "c", "cost": 7}
    assert report["paths"][-1]["commodity"] == "b"
    text = " ".join(cli("solve", path)[1].split())
    assert "toll of a of b" in text and "bridge 7 7 1 4 3 4" in text and "b to d 7" in text
    assert "2 commodities of 10 in all" in cli("inspect", path)[1]
    assert cli("compare", path, "--html", tmp_path / "page.html")[0] == 0
    assert "conservation of each commodity" in (tmp_path / "page.html").read_text("utf-8")

    phflow.write(braess(), path)
    status, report, _ = cli("anarchy", path, "--json", "--output", tmp_path / "tolls.csv")
    assert (status, report["price_of_anarchy"]) == (0, pytest.approx(552 / 498, rel=1e-5))
    assert pd.read_csv(tmp_path / "tolls.csv").toll.tolist() == pytest.approx([30, 3, 3, 30, 0], abs=1e-3)


def test_names_stay_text_in_what_is_written(tmp_path):
    network = network_of({"=a": 0, "<b>": 0}, ("=a", "<b>", {"cost": 2}))
    network.add_commodity("=1+1", {"=a": 3, "<b>": -3})
    result = phflow.solve(network)
    for name in ("r.xlsx", "r.csv", "r.tntp"):
        result.write(tmp_path / name)
    cell = openpyxl.load_workbook(tmp_path / "r.xlsx")["commodity_flow"]["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    assert "'=a" in (tmp_path / "r.csv").read_text()
    assert (tmp_path / "r.tntp").read_text().splitlines()[1:3] == ["1\t2\t3\t2", '~ node 1 is "=a"']
    assert "<b>" not in result._repr_html_() + network._repr_html_()


def test_the_map_shows_volume_over_capacity_on_the_coordinates():
    matplotlib.use("Agg")
    network = roads.city(5, 6, load=2)
    result = phflow.solve(network)
    plain, coloured = result.plot().collections
    loads = (result.flow / network.edges.design_volume).dropna().sort_values(kind="stable")
    assert np.array(coloured.get_array()) == pytest.approx(loads.to_numpy())
    ends = network.nodes.position[network.edges.loc[loads.index[-1], ["tail", "head"]].tolist()]
    assert coloured.get_segments()[-1] == pytest.approx(np.array(ends.tolist()), abs=0.1)
    assert len(plain.get_segments()) == 4 * 6
    for kind in ("network", "paths", "load", "convergence"):
        assert phflow.solve(bridge()).plot(kind).has_data() or kind == "network"
    with pytest.raises(phflow.InputError, match="design_volume or a capacity"):
        phflow.solve(braess()).plot("load")
    plt.close("all")


def test_a_table_too_long_for_a_file_is_left_out_with_a_warning(monkeypatch, tmp_path):
    monkeypatch.setattr("phflow.results.commodities._MOST_ROWS", 3)
    with pytest.warns(phflow.InputWarning, match="commodity_flow has over 3 rows"):
        phflow.solve(bridge()).write(tmp_path / "r.json")
    assert json.loads((tmp_path / "r.json").read_text()).keys() & {"commodity_flow", "trip_costs"} == {
        "trip_costs"
    }
