"""What is printed and drawn of commodities with inputs, sizes, unmet demand, series and stocks."""

import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import phflow
from phflow.display.scene import NODE_COLOURS


def line(**settings):
    net = phflow.Network(**settings)
    for node in "abc":
        net.add_node(node)
    net.add_edge("a", "b", cost=1, capacity=20)
    net.add_edge("b", "c", cost=1)
    return net


@pytest.fixture
def static():
    net = line()
    net.add_commodity("oil", {"c": -4}, input={"a": {"cost": 2, "capacity": 3}}, size=2)
    net.add_commodity("gas", {"a": 5, "b": -3})
    return net


@pytest.fixture
def timed():
    net = line(horizon=4)
    demand = {"times": [0, 2, 4], "values": [-1, -3, -3], "interpolation": "step"}
    net.add_commodity("oil", {"c": demand}, input={"a": {"cost": 2}}, size=2)
    net.add_commodity("gas", {"c": -1}, reservoir={"b": {"initial": 4}})
    return net


@pytest.fixture
def saved(tmp_path):
    def save(net):
        phflow.write(net, path := tmp_path / "network.json")
        return path

    return save


def legend(result, kind):
    ax = Figure().subplots()
    return [text.get_text() for text in result.plot(kind, ax).get_legend().get_texts()]


def test_inputs_and_unmet_demand_are_printed_in_the_units_of_each_commodity(cli, saved, static):
    status, out, _ = cli("solve", saved(static), "--unmet", 50)
    rows = [" ".join(row.split()) for row in out.splitlines()]
    assert status == 0
    assert {"a (oil) 3", "c (oil) 1", "a (gas) 2"} <= set(rows)


def test_the_flow_of_each_commodity_is_printed_over_time(cli, saved, timed):
    assert "b->c (gas)" in cli("solve", saved(timed))[1]


def test_inspect_counts_the_series_and_stocks_of_commodities(cli, saved, timed):
    assert cli("inspect", saved(timed), "--json")[1]["read"] == (
        "3 nodes, 2 edges, 2 commodities, 1 with a series, 1 with an input, 1 with a reservoir, horizon 4"
    )


def test_the_picture_shows_series_sizes_and_stocks(timed):
    ax = timed.plot(Figure().subplots())
    assert [text.get_text() for text in ax.texts][-5:] == ["a", "b", "stock 4", "c", "gets 3"]
    colours = [to_hex(patch.get_facecolor()) for patch in ax.patches if isinstance(patch, Circle)]
    assert colours == [NODE_COLOURS[kind] for kind in ("supply", "supply", "demand")]


def test_legends_name_the_commodities(static, timed):
    assert "3 of gas: a → b" in legend(phflow.solve(static, unmet=50), "paths")
    assert "c (oil)" in legend(phflow.solve(timed), "prices")


def test_the_page_states_the_sizes(cli, saved, static, timed, tmp_path):
    page = tmp_path / "page.html"
    assert cli("compare", saved(static), "--unmet", 50, "--methods", "lp", "--html", page)[0] == 0
    assert "with sizes" in page.read_text("utf-8")
    assert cli("compare", saved(timed), "--methods", "lp", "--html", page)[0] == 0
    assert "Each commodity has its own balance" in page.read_text("utf-8")


def test_a_commodity_may_keep_its_surplus(saved):
    net = line()
    net.add_commodity("gas", {"a": 5, "b": -3})
    kept = phflow.read(saved(net), keep_surplus=True)
    for each in (kept, phflow.read(saved(kept))):
        result = phflow.solve(each)
        assert (result.objective, result.commodity("gas").unused["a"]) == pytest.approx((3, 2))


def test_own_costs_are_not_maximized_as_if_they_were_profits(cli, saved):
    net = line()
    net.remove_node("c")
    net.add_commodity("gas", {"a": 3, "b": -3}, {"a->b": 7})
    status, _, err = cli("transportation", saved(net), "--maximize")
    assert status == 2
    assert "own costs" in err
