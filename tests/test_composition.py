"""Features compose: any mix of them has the optimum of a model in plain loops, by each writer and method."""

import functools
import itertools
import json
import math

import numpy as np
import pandas as pd
import pytest
from mixed_networks import FEATURES, MEANINGLESS, PlainModel, disagreements, drawn

import phflow

SEEDS = range(150)
pytestmark = pytest.mark.filterwarnings("ignore::phflow.InputWarning")


@functools.cache
def optimum(seed):
    return PlainModel(drawn(seed)).optimum()


def test_the_feasible_draws_cover_every_pair_of_features_that_has_a_meaning():
    drawn_pairs = {
        frozenset(pair)
        for seed in SEEDS
        if optimum(seed) is not None
        for pair in itertools.combinations(drawn(seed).features, 2)
    }
    missing = [
        set(pair) for pair in itertools.combinations(FEATURES, 2) if frozenset(pair) not in drawn_pairs
    ]
    assert sorted(map(sorted, missing)) == sorted(map(sorted, MEANINGLESS))


@pytest.mark.parametrize("seed", SEEDS)
def test_both_writers_and_all_methods_reach_the_optimum_of_plain_loops(seed):
    assert disagreements(drawn(seed), None if seed % 2 else ("matrices", "Pyomo")) == {}


def is_steady(case):
    """Whether steady rates lose nothing, so that the plain model has the optimum in continuous time."""
    return not case.features & {"leak", "holding", "ramp", "integer"}


@pytest.mark.parametrize("method", ["lp", "direct", "adjoint"])
@pytest.mark.parametrize("seed", [0, 2, 3, 4, 5])
def test_commodities_over_time_are_proven_in_continuous_time(seed, method):
    has = {
        "commodities",
        "size",
        "own cost",
        "own capacity",
        "own stock",
        "capacity",
        "input",
        "gain",
        "unmet",
    }
    has |= {"horizon", "series", "transit", "reservoir", "final_value", "cyclic"}
    case = drawn(seed, has | ({"holding", "leak"} if seed % 2 else set()))
    result, on_steps = (
        phflow.solve(case.network(), method, unmet=case.unmet, tolerance=1e-4),
        PlainModel(case).optimum(),
    )
    assert (result.status, result.gap_is_estimated) == ("optimal", False)
    assert result.bound <= on_steps + 1e-7 * abs(on_steps)
    assert result.objective <= on_steps + 1e-4 * abs(on_steps)
    assert not is_steady(case) or result.objective == pytest.approx(on_steps, rel=1e-4)


@pytest.mark.filterwarnings("ignore::phflow.LimitWarning")
@pytest.mark.parametrize("seed", [seed for seed in range(40) if "commodities" in drawn(seed).features])
def test_commodities_add_up_and_survive_files(seed, tmp_path):
    case = drawn(seed)
    options = {"unmet": case.unmet} | ({"step": 1} if case.horizon else {})
    phflow.write(case.network(), tmp_path / "network.json")
    reopened = phflow.from_networkx(phflow.read(tmp_path / "network.json").to_networkx())
    if optimum(seed) is None:
        with pytest.raises(phflow.InfeasibleError):
            phflow.solve(reopened, **options)
        return
    result = phflow.solve(reopened, **options)
    assert result.objective == pytest.approx(optimum(seed), rel=2e-5, abs=2e-4)
    for name in ("flow", "stock", "input", "unmet"):
        parts = [good.get("size", 1) * getattr(result.commodity(k), name) for k, good in case.goods.items()]
        total, axis = getattr(result, name), int(bool(case.horizon))
        summed = sum(part.reindex(total.axes[axis], axis=axis, fill_value=0) for part in parts)
        assert np.allclose(summed, total, atol=1e-6)
    for suffix in ("json", "csv", "xlsx"):
        result.write(tmp_path / f"result.{suffix}")
        result.commodity("coal").write(tmp_path / f"coal.{suffix}")
    assert json.loads((tmp_path / "result.json").read_text())["commodity_flow"]


def hourly(*values):
    return {"times": range(len(values)), "values": values, "interpolation": "step"}


def depot():
    """Both goods are cheap in the first hour and needed in the second. The depot has room for 6."""
    network = phflow.Network(horizon=2)
    network.add_node("port")
    network.add_node("depot", reservoir={"capacity": 6})
    network.add_edge("port", "depot", id="road")
    network.add_commodity("coal", {"depot": hourly(0, -4)}, input={"port": {"cost": hourly(1, 6)}}, size=2)
    network.add_commodity("oil", {"depot": hourly(0, -4)}, input={"port": {"cost": hourly(1, 4)}})
    return network


@pytest.mark.parametrize("method", ["lp", "direct", "adjoint"])
def test_room_goes_to_the_commodity_that_saves_most_for_its_size(method):
    result = phflow.solve(depot(), method)
    # Oil saves 3 a unit of room and coal 2.5, so all the oil is stored, and one unit of coal.
    assert (result.status, result.objective, result.bound) == (
        "optimal",
        pytest.approx(23),
        pytest.approx(23),
    )
    assert [result.commodity(k).at(1).stock["depot"] for k in ("coal", "oil")] == pytest.approx([1, 4])
    assert result.at(1).stock["depot"] == pytest.approx(6)
    assert result.commodity("coal").at(1.5).prices["depot"] == pytest.approx(-6)
    assert result.resample(1).commodity_flow["road", "coal"].tolist() == pytest.approx([1, 3])


def test_models_with_commodities_over_time_have_tuple_indices_and_follow_edits():
    expanded, collocated = (phflow.build(depot(), formulation, step=1) for formulation in ("mcnf", "phs"))
    expanded.supply["depot", "coal", 1] = -5
    assert phflow.solve(expanded).objective == pytest.approx(23 + 6)
    assert [
        expanded.stock["depot", "oil", 1].value,
        expanded.commodity_flow["road", "coal", 1].value,
    ] == pytest.approx([4, 4])
    collocated.stock["depot", "oil", 1].setub(0)
    assert phflow.solve(collocated).objective == pytest.approx(3 + 6 + 16)


def test_a_rolling_horizon_hands_over_each_commoditys_stock_and_flow_under_way():
    network = phflow.Network(horizon=6)
    network.add_node("a", reservoir={})
    network.add_node("b", reservoir={})
    network.add_edge("a", "b", transit=1, capacity=3, cost=1)
    for name, amount in (("coal", 4), ("oil", 2)):
        network.add_commodity(
            name, {"b": hourly(0, 0, 0, 0, -amount, 0)}, reservoir={"a": {"initial": amount}}
        )
    result = phflow.solve(network, window=4, overlap=3, step=1, unmet=10)
    assert (result.status, result.objective) == ("feasible", pytest.approx(6))


def test_the_quickest_flow_of_commodities_shares_the_capacity():
    network = phflow.Network(horizon=9)
    network.add_node("a")
    network.add_node("b")
    network.add_edge("a", "b", capacity=2, transit=1)
    for name, size in (("coal", 1), ("oil", 3)):
        network.add_commodity(name, reservoir={"a": {"initial": 2}, "b": {"final": 2}}, size=size)
    assert phflow.quickest(network).objective == pytest.approx(1 + (2 + 6) / 2, rel=1e-5)


def test_trips_over_time_may_be_dated_series_and_functions():
    network = phflow.Network(horizon=2)
    for node in "abc":
        network.add_node(node)
    network.add_edge("a", "b", cost=1)
    network.add_edge("a", "c", cost=10)
    dated = pd.Series([1.0, 3.0, 3.0], pd.date_range("2030-01-01", periods=3, freq="h"))
    network.add_trips({("a", "b"): dated, ("a", "c"): hourly(0, 1)})
    network.add_trips({("a", "b"): 1})
    assert phflow.solve(network).objective == pytest.approx((2 + 3 + 2) + 10)
    network.add_trips({("a", "c"): lambda t: math.sin(t)})
    assert phflow.solve(network, "direct").objective == pytest.approx(17 + 10 * (1 - math.cos(2)), rel=1e-5)


def test_a_gain_that_depends_on_the_flow_acts_on_each_commodity():
    network = phflow.Network()
    network.add_node("a")
    network.add_node("b")
    network.add_edge("a", "b", gain=lambda x: 1 - x / 25, capacity=20)
    for name, demand in (("coal", 4), ("oil", 2.25)):
        network.add_commodity(name, {"b": -demand}, input={"a": {"cost": 1}})
    for method in ("direct", "adjoint"):
        assert phflow.solve(network, method).commodity_flow.loc["a->b"].tolist() == pytest.approx([5, 2.5])


def test_a_commodity_that_is_short_is_named():
    network = depot()
    network.set_edge("road", capacity=1)
    with pytest.raises(phflow.InfeasibleError, match=r"depot \(coal\).* short by") as error:
        phflow.solve(network)
    assert error.value.nodes == ("depot",)
    network = phflow.Network()
    network.add_node("a")
    network.add_node("b")
    network.add_edge("a", "b", capacity=3, gain=0.5)
    network.add_commodity("coal", {"b": -2}, input={"a": {}})
    with pytest.raises(
        phflow.InfeasibleError, match=r"'b \(coal\)' is short by 0.5, with edge 'a->b' at capacity"
    ):
        phflow.solve(network)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"size": 0}, "size must be positive"),
        ({"capacity": {"road": -1}}, r"capacity\['road'\] must not be negative"),
        ({"reservoir": {"depot": {"leak": 1}}}, "unknown reservoir key 'leak'"),
        ({"reservoir": {"depot": {"initial": 7}}}, "initial stocks .* above the capacity 6"),
        ({"input": {"prot": {}}}, "did you mean 'port'"),
        ({"inputs": {}}, "did you mean 'input'"),
    ],
)
def test_bad_data_of_a_commodity_are_named(data, message):
    with pytest.raises(phflow.InputError, match=message):
        (network := depot()).add_commodity("gas", **data)
        phflow.solve(network)


def test_one_commodity_has_its_own_reduced_costs_and_a_file_has_what_is_unmet(tmp_path):
    network = phflow.Network()
    network.add_node("a")
    network.add_node("b")
    network.add_edge("a", "b", id="rail", cost=1, capacity=4)
    network.add_edge("a", "b", id="road", cost=5)
    network.add_commodity("coal", {"a": 3, "b": -4}, cost={"road": 7}, size=2)
    network.add_commodity("oil", {"a": 1, "b": -1})
    result = phflow.solve(network, unmet=50)
    # A unit of room on the rail saves oil 4 and coal 2.5. Oil takes one, and coal pays 7 either way.
    assert result.commodity("coal").flow.tolist() == pytest.approx([1.5, 1.5])
    assert result.commodity("oil").reduced_costs.tolist() == pytest.approx([0, 1.5])
    result.write(tmp_path / "result.csv")
    assert pd.read_csv(tmp_path / "result.csv", index_col=0).flow["b (unmet)"] == pytest.approx(2 * 1)
