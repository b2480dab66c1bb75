"""Supplies that the optimizer chooses: static inputs, and demand that may go unmet."""

import math

import pytest
from conftest import THREE, by_hour, network_of, two_roads
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.optimize import linprog

import phflow

METHODS = pytest.mark.parametrize("method", [*THREE, "simplex"])


def mills(gain=1, **near):
    """The town needs 10: 6 from the near mill at 1 + 1, and 4 from the far one at 2 + 3."""
    nodes = {
        "near": {"input": {"capacity": 6, "cost": 1, **near}},
        "far": {"input": {"cost": 2}},
        "town": -10,
    }
    return network_of(nodes, ("near", "town", {"cost": 1}), ("far", "town", {"cost": 3, "gain": gain}))


@METHODS
@pytest.mark.parametrize("engine", ["pyomo", "arrays"])
def test_supply_as_an_upper_limit(method, engine):
    result = phflow.solve(mills(), method, engine=engine)
    assert (result.status, result.objective) == ("optimal", pytest.approx(32))
    assert result.input.to_dict() == pytest.approx({"near": 6, "far": 4})
    assert result.flow.index.tolist() == ["near->town", "far->town"]
    assert result.prices.to_dict() == pytest.approx({"near": -4, "far": -2, "town": -5})


@pytest.mark.parametrize("method", THREE)
def test_with_losses_and_congestion(method):
    network = mills(gain=0.5, capacity=None, congestion={"coefficient": 1, "power": 2})
    result = phflow.solve(network, method)  # 2 + 2x = 10
    assert (result.status, result.objective) == ("optimal", pytest.approx(8 + 16 + 60))


def test_by_parts():
    part = mills()
    part.add_port("out", "town")
    whole = network_of({"city": -5})
    whole.add_part("p", part)
    whole.join("p.out", "city", cost=1)
    for method in ("lp", "decomposed"):
        result = phflow.solve(whole, method)
        assert (result.objective, result.part("p").cost) == pytest.approx((62, 57))


@METHODS
def test_a_market(method):
    nodes = {"farm": 9, "market": {"input": {"lower": -math.inf, "capacity": 0, "cost": 4}}, "home": -2}
    result = phflow.solve(network_of(nodes, ("farm", "market", {"cost": 1}), ("farm", "home", {})), method)
    assert (result.objective, result.input["market"]) == pytest.approx((-21, -7))


@pytest.mark.parametrize("formulation", ["mcnf", "phs"])
def test_in_a_model(formulation):
    model = phflow.build(mills(), formulation)
    assert (
        str(model.balance["far"].expr).replace("initial_", "")
        == "flow[far->town] - flow['far (input)']  ==  supply[far]"
    )
    model.supply["town"] = -12
    model.input["near"].setub(7)
    for method in (None, "adjoint"):
        assert phflow.solve(model, method).objective == pytest.approx(14 + 25)
        assert model.input["far"].value == pytest.approx(5)


def test_a_start_and_a_callback_speak_of_the_users_edges():
    seen = []
    result = phflow.solve(
        mills(), "simplex", start={"far->town": 10}, callback=lambda row: seen.append(row.flow)
    )
    assert (result.history.cost.iloc[0], result.objective) == (50, 32)
    assert seen[0].to_dict() == {"near->town": 0, "far->town": 10}


@pytest.mark.parametrize(
    ("supplies", "message"),
    [
        (
            {"a": {"input": {"capacity": 3}}, "b": -5},
            r"short by 2: limited by edge 'a \(input\)' at capacity",
        ),
        ({"a": {"input": {}, "supply": 7}, "b": -5}, "'a', 'b' are left with a surplus of 2"),
    ],
)
def test_infeasible_with_inputs(supplies, message):
    with pytest.raises(phflow.InfeasibleError, match=message) as caught:
        phflow.solve(network_of(supplies, ("a", "b", {})))
    assert "outside" not in caught.value.nodes


@METHODS
def test_unmet_says_what_is_left(method):
    result = phflow.solve(
        two_roads(9, {"cost": 1, "capacity": 4}, {"cost": 50}, arriving=7), method, unmet=20
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(4 + 3 * 20))
    assert (result.unmet.to_dict(), result.unused.to_dict()) == (
        pytest.approx({"b": 3}),
        pytest.approx({"a": 5}),
    )
    assert (len(result.flow), len(result.prices), len(result.input)) == (2, 2, 0)
    assert result.prices["b"] == pytest.approx(-20)


@given(
    st.lists(st.tuples(*[st.integers(0, 3)] * 2, *[st.integers(0, 9)] * 2), max_size=6),
    st.lists(st.integers(-9, 9), min_size=4, max_size=4),
)
def test_unmet_against_another_solver(edges, supplies):
    network = network_of(
        dict(enumerate(supplies)), *((a, b, {"cost": c, "capacity": u}) for a, b, c, u in edges)
    )
    rows = [
        [(a == v) - (b == v) for a, b, *_ in edges] + [math.copysign(v == w, supplies[w]) for w in range(4)]
        for v in range(4)
    ]
    costs = [cost for _, _, cost, _ in edges] + [11 * (amount < 0) for amount in supplies]
    bounds = [(0, most) for *_, most in edges] + [(0, abs(amount)) for amount in supplies]
    result = phflow.solve(network, unmet=11)
    assert result.objective == pytest.approx(linprog(costs, A_eq=rows, b_eq=supplies, bounds=bounds).fun)
    assert result.unused.sum() - result.unmet.sum() == pytest.approx(sum(supplies))


@pytest.mark.parametrize("way", [*THREE, "mcnf", "phs"])
@pytest.mark.parametrize(
    ("demand", "short"),
    [(by_hour(-1, -4), 2), ({"times": [0, 2], "values": [4, -4]}, 0.5), (lambda t: -2 * t, 1)],
    ids=["steps", "a line through 0", "a function"],
)
def test_unmet_over_time(way, demand, short):
    network = network_of(
        {"a": {"input": {}}, "b": {"supply": demand}}, ("a", "b", {"capacity": 2}), horizon=2
    )
    result = (
        phflow.solve(network, way, unmet=10)
        if way in THREE
        else phflow.solve(phflow.build(network, way, unmet=10))
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(10 * short))
    assert (result.unmet.columns.tolist(), result.input.columns.tolist()) == (["b"], ["a"])
    assert result.unmet["b"].iloc[0] == pytest.approx(0, abs=1e-7)


def test_the_advice_is_given_where_it_works():
    for network in (two_roads(9, {}, {}, arriving=7), phflow.example("bottleneck")):
        with pytest.raises(phflow.InfeasibleError, match=r"An input .* unmet=COST .* ships") as caught:
            phflow.solve(network)
        assert phflow.solve(network, unmet=1000).status == "optimal"
    title = phflow.plot(network, ax=Figure().subplots(), error=caught.value).get_title()
    assert title.replace("\n", " ").endswith("at capacity (4)")
    for unmet in (None, 1000):
        with pytest.raises(phflow.InfeasibleError) as caught:
            phflow.solve(two_roads(1, {"lower": 5}, {}), unmet=unmet)
        assert "COST" not in str(caught.value)
    with pytest.raises(phflow.InputError, match=r"pass it to phflow\.build"):
        phflow.solve(phflow.build(mills()), unmet=1)


def test_files_and_the_terminal_show_them(cli, tmp_path):
    phflow.write(mills(), path := tmp_path / "mills.json")
    _, report, _ = cli("solve", path, "--unmet", 4, "--json", "--output", tmp_path / "flow.csv")
    assert (report["inputs"], report["input"], report["unmet_at"], report["unmet"]) == (
        ["near", "far"],
        [6, 0],
        ["town"],
        [4],
    )
    assert (report["objective"], report["bound"]) == (28, 28)
    assert "town (unmet),,town,4.0" in (tmp_path / "flow.csv").read_text()
    assert "node unmet town 4" in " ".join(cli("solve", path, "--unmet", 4)[1].split())
    assert cli("compare", path, "--unmet", 4, "--html", tmp_path / "page.html")[0] == 0
