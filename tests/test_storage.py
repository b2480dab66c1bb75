"""cyclic, final_value, ramp and two_way; the rolling horizon; prices and resampling."""

import math

import families
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import random_networks
from conftest import THREE, network_of

import phflow
from phflow import progress
from phflow.methods.shared.grids import WarmBasis
from phflow.solvers import highs, windows
from phflow.solving.refinement import loop as refinement

QUADRATIC = {"coefficient": 1, "power": 2}


def steps(*values):
    return {"times": list(range(len(values))), "values": list(values), "interpolation": "step"}


def battery(**tank):
    """Power costs 5, 5, 1 and 1; the house needs 1 an hour."""
    nodes = {"grid": {"input": {"cost": steps(5, 5, 1, 1)}}, "house": {"supply": -1, "reservoir": tank}}
    return network_of(nodes, ("grid", "house", {"capacity": 3}), horizon=4)


def each_way(network, **options):
    """By the three methods, and as either model."""
    yield from (phflow.solve(network, method, **options) for method in THREE)
    yield from (phflow.solve(phflow.build(network, name, step=1)) for name in ("mcnf", "phs"))


@pytest.mark.parametrize(
    ("tank", "cost", "first", "last"),
    [
        ({"capacity": 1.5}, 12, 0, 0),
        ({"capacity": 1.5, "cyclic": True}, 0.5 * 5 + 3.5, 1.5, 1.5),
        ({"capacity": 1.5, "cyclic": True, "initial": 0}, 12, 0, 0),
        ({"capacity": 1.5, "cyclic": True, "final": 1}, 5 + 3, 1, 1),
        ({"capacity": 1.5, "final_value": 3}, 12 + 1.5 * (1 - 3), 0, 1.5),
        ({"capacity": 3, "initial": 3, "final_value": -2}, 1, 3, 0),
    ],
)
def test_cyclic_and_final_value(tank, cost, first, last):
    for result in each_way(battery(**tank)):
        assert (result.status, result.objective) == ("optimal", pytest.approx(cost))
        assert result.stock["house"].iloc[[0, -1]].tolist() == pytest.approx([first, last], abs=1e-7)
        assert result.mass_balance["imbalance"] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("method", THREE)
def test_a_cyclic_stock_that_leaks(method):
    """Free power in the first hour fills it to its capacity of 1 and holds it there; it then leaks."""
    tank = {"cyclic": True, "leak": 0.5, "capacity": 1, "final_value": 4}
    nodes = {"tank": {"reservoir": tank, "input": {"capacity": steps(50, 0)}}}
    result = phflow.solve(network_of(nodes, horizon=2), method)
    assert result.objective == pytest.approx(-4 * math.exp(-0.5), rel=2e-6)


@pytest.mark.parametrize("formulation", ["mcnf", "phs"])
@pytest.mark.parametrize("congestion", [None, {"coefficient": 0.01, "power": 2}])
def test_a_cyclic_stock_as_the_users_own_constraint(formulation, congestion):
    def network(**tank):
        nodes = {"grid": {"input": {"cost": steps(5, 5, 1, 1)}}, "house": {"supply": -1, "reservoir": tank}}
        return network_of(nodes, ("grid", "house", {"capacity": 3, "congestion": congestion}), horizon=4)

    model = phflow.build(network(capacity=1.5), formulation, step=1)
    first, last = (
        model.stock["house", t] if formulation == "phs" else model.flow[f"house (stock)@{t}"] for t in (0, 4)
    )
    first.bounds = 0, 1.5
    model.cyclic = pyo.Constraint(expr=first == last)
    result = phflow.solve(model)
    assert (result.status, result.stock["house"].iloc[0]) == ("optimal", pytest.approx(1.5))
    assert result.objective == pytest.approx(
        phflow.solve(network(capacity=1.5, cyclic=True)).objective, rel=1e-5
    )


def slow_plant(where, ramp=1.0):
    """Demand jumps from 1 to 4 at time 2. What the cheap plant cannot follow costs 10."""
    limited = {key: {"ramp": ramp} if key == where else {} for key in ("input", "edge")}
    nodes = {
        "plant": {"input": limited["input"]},
        "town": {"supply": steps(-1, -1, -4), "input": {"cost": 10}},
    }
    return network_of(nodes, ("plant", "town", {"cost": 1, **limited["edge"]}), horizon=6)


@pytest.mark.parametrize("where", ["input", "edge"])
def test_a_ramp_holds_at_every_instant_or_from_step_to_step(where):
    for method in THREE:
        result = phflow.solve(slow_plant(where, 0.9), method)
        assert (result.status, result.objective) == ("optimal", pytest.approx(18 + 9 * 3**2 / 2 / 0.9))
        assert result.at(3.5).flow["plant->town"] == pytest.approx(1 + 1.5 * 0.9)
        assert result.bound <= 18 + 9 * 3**2 / 2 / 0.9 + 1e-9
    for result in each_way(slow_plant(where), step=1):
        assert (result.status, result.objective) == ("optimal", pytest.approx(18 + 9 * (2 + 1)))
        assert result.flow["plant->town"].tolist()[:6] == pytest.approx([1, 1, 2, 3, 4, 4])


@pytest.mark.parametrize("method", THREE)
@pytest.mark.parametrize("step", [None, 1])
def test_a_ramp_that_cannot_follow_is_named(method, step):
    nodes = {"plant": {"input": {"ramp": 1}}, "town": {"supply": steps(-1, -1, -4)}}
    with pytest.raises(
        phflow.InfeasibleError, match=r"'plant \(input\)' would have to change faster"
    ) as caught:
        phflow.solve(network_of(nodes, ("plant", "town", {}), horizon=4), method, step=step)
    assert caught.value.time == pytest.approx(2)


def test_what_cannot_hold_a_ramp_refuses_it():
    with pytest.raises(phflow.InputError, match="time-expanded network cannot represent a ramp"):
        phflow.time_expanded(slow_plant("edge"), 1)
    with pytest.raises(phflow.InputError, match="edge 'a->b': a ramp needs a horizon"):
        phflow.solve(network_of({"a": 1, "b": -1}, ("a", "b", {"ramp": 1})))


@pytest.mark.parametrize(
    ("node", "edge", "message"),
    [
        ({"reservoir": {"cyclic": True, "initial": 1, "final": 2}}, {}, "cyclic stock cannot go from 1 to 2"),
        ({"reservoir": {"cyclic": "yes"}}, {}, "cyclic must be true or false"),
        ({"input": {"ramp": -1}}, {}, "ramp must not be negative"),
        ({}, {"two_way": True, "lower": -1}, "takes no lower bound"),
        ({}, {"two_way": True, "friction": 1}, "takes no two_way"),
        ({}, {"ramp": 1, "inertia": 1}, "nor a ramp"),
    ],
)
def test_contradictions_are_named(node, edge, message):
    with pytest.raises(phflow.InputError, match=message):
        network_of({"a": node, "b": 0}, ("a", "b", edge), horizon=1)


# ---- Two-way edges -----------------------------------------------------------------------------------


@pytest.mark.parametrize("method", [*THREE, "simplex"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_static_two_way_edge(method, sign):
    ferry, road = {"two_way": True, "cost": 2, "capacity": 3}, {"two_way": True, "cost": 5}
    network = network_of({"a": 4 * sign, "b": -4 * sign}, ("a", "b", ferry), ("b", "a", road))
    start = {"start": {"b->a": -4 * sign}} if method == "simplex" else {}
    result = phflow.solve(network, method, **start)
    assert result.objective == pytest.approx(11)
    assert result.flow.to_dict() == pytest.approx({"a->b": 3 * sign, "b->a": -sign})
    assert result.reduced_costs["a->b"] == pytest.approx(-3 * sign, abs=1e-5)


def test_both_directions_share_one_fixed_cost_and_keep_their_curves():
    edge = {"two_way": True, "fixed_cost": 7, "piecewise": {"breakpoints": [1], "slopes": [1, 3]}}
    assert phflow.solve(network_of({"a": -2, "b": 2}, ("a", "b", edge))).objective == pytest.approx(11)
    tide = {"a": {"supply": steps(2, -2)}, "b": {"supply": steps(-2, 2)}}
    assert phflow.solve(network_of(tide, ("a", "b", edge), horizon=2)).objective == pytest.approx(15)


def test_a_two_way_edge_loses_and_takes_time_in_either_direction():
    nodes = {
        "a": {"supply": steps(0, 0, 0, -1), "input": {"cost": steps(1, 9)}},
        "b": {"supply": steps(0, -1, 0), "input": {"cost": steps(9, 9, 2)}},
    }
    network = network_of(
        nodes, ("a", "b", {"two_way": True, "gain": 0.8, "transit": 1, "cost": 1}), horizon=4
    )
    for result in each_way(network):
        assert result.objective == pytest.approx(1.25 * (2 + 3))
        assert result.at([0.5, 1.5, 2.5]).flow["a->b"].tolist() == pytest.approx([1.25, 0, -1.25], abs=1e-7)
        assert list(result.flow) == ["a->b"]


@pytest.mark.parametrize("method", THREE)
def test_a_ramp_limits_the_signed_flow(method):
    nodes = {"a": {"input": {"lower": -math.inf}}, "b": {"input": {"lower": -9, "cost": steps(1, 1, -1)}}}
    edge = {"two_way": True, "capacity": 1, "ramp": 1}
    result = phflow.solve(network_of(nodes, ("a", "b", edge), horizon=4), method)
    assert result.objective == pytest.approx(-3)
    assert result.at([0.5, 1.5, 3.5]).flow["a->b"].tolist() == pytest.approx([1, 0.5, -1], abs=1e-5)


def test_flow_in_both_directions_at_once_is_reported_only_where_it_pays():
    cable = ("a", "b", {"two_way": True, "gain": 0.5, "capacity": 4})
    with pytest.warns(phflow.InputWarning, match="'a->b' carries 2 in both directions at once"):
        paid = phflow.solve(network_of({"a": {"input": {"cost": -1}}, "b": 0}, cable))
    assert paid.objective == pytest.approx(-3)
    wind = {"input": {"capacity": 9}}
    for horizon in (None, 2):
        spare = network_of(
            {"a": wind, "b": -1, "c": {"supply": -1, "input": {"congestion": QUADRATIC}}},
            cable,
            horizon=horizon,
        )
        for method in THREE:
            result = phflow.solve(spare, method)
            assert np.ravel(result.flow) == pytest.approx(2, rel=1e-4)
            assert result.status == "optimal"


def test_a_two_way_edge_between_parts_and_in_other_questions():
    house, store, network = phflow.Network(), phflow.Network(), phflow.Network(horizon=2)
    house.add_node("x", supply=steps(2, -2), input={"cost": 9})
    store.add_node("x", reservoir={})
    for name, part in (("house", house), ("store", store)):
        part.add_port("p", "x")
        network.add_part(name, part)
    network.join("house.p", "store.p", two_way=True, gain=0.5)
    for method in (*THREE, "decomposed"):
        result = phflow.solve(network, method).resample(1)
        assert result.objective == pytest.approx(9 * 1.5)
        assert result.port("house.p").to_numpy().ravel() == pytest.approx([2, -0.5], abs=1e-5)
        assert result.port("store.p").to_numpy().ravel() == pytest.approx([-1, 1], abs=1e-5)
    with pytest.raises(phflow.InputError, match="two-way edge with a gain"):
        phflow.System.from_network(network)
    tanks = {"a": {"reservoir": {}}, "b": {"reservoir": {"initial": 6, "final": 0}}}
    quickest = phflow.quickest(
        network_of(tanks, ("a", "b", {"two_way": True, "capacity": 2, "transit": 1}), horizon=3)
    )
    assert (quickest.objective, quickest.flow.iloc[0].to_dict()) == (
        pytest.approx(4),
        {"a->b": pytest.approx(-2)},
    )


def test_the_new_keys_survive_every_format(tmp_path):
    network = network_of(
        {
            "a": {"reservoir": {"cyclic": True, "capacity": 3}, "input": {"ramp": 2}},
            "b": {"reservoir": {"cyclic": True, "initial": 0, "final_value": -1}},
        },
        ("a", "b", {"two_way": True, "ramp": 0}),
        horizon=2,
    )
    phflow.write(network, tmp_path / "net.json")
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables" / "edges.csv").write_text("from,to,cost,two_way,ramp\na,b,0,yes,0\n")
    (tmp_path / "tables" / "nodes.csv").write_text(
        "id,initial,storage,cyclic,final_value,input,input_ramp\na,,3,yes,,yes,2\nb,0,,yes,-1,,\n"
    )
    for twin in (
        phflow.read(tmp_path / "net.json"),
        phflow.read(tmp_path / "tables", horizon=2),
        phflow.from_frames(network.edges, network.nodes, horizon=2),
        phflow.from_networkx(network.to_networkx()),
    ):
        assert twin.nodes.equals(network.nodes) and twin.edges.equals(network.edges)
        assert [stock.get("initial") for stock in twin.nodes.reservoir] == [None, 0]
    static = network_of({"a": -1, "b": 1}, ("a", "b", {"two_way": True, "cost": 2}))
    with pytest.warns(phflow.InputWarning, match="two-way edges"):
        phflow.write(static, tmp_path / "net.min")
    assert phflow.solve(phflow.read(tmp_path / "net.min")).objective == 2


@pytest.mark.parametrize(("heading", "ramp"), [("ramp (MW/min)", 120), ("ramp (MW/h)", 2), ("ramp", 2)])
def test_the_unit_of_a_ramp(heading, ramp):
    edges = pd.DataFrame({"from": ["a"], "to": ["b"], "cost": [1], "capacity (MW)": [9], heading: [2]})
    nodes = pd.DataFrame({"id": ["a", "b"], "supply (MW)": [1, -1], "cyclic": ["no", "no"]})
    network = phflow.from_frames(edges, nodes, horizon=2)
    assert network.edges["ramp"].tolist() == [ramp]
    assert "reservoir" not in network.nodes
    with pytest.raises(phflow.InputError, match="not a share of the capacity"):
        phflow.from_frames(edges.rename(columns={heading: "ramp (%)"}), nodes, horizon=2)


# ---- Size --------------------------------------------------------------------------------------------

# By PyPSA 1.4 with HiGHS, from peers.pypsa_cost. On this seed each option changes the cost.
PYPSA = {
    "plain": 78030.80788,
    "cyclic": 78029.31188,
    "final_value": 68929.31188,
    "ramp": 78587.84773,
    "two_way": 79461.97658,
}


@pytest.mark.parametrize("method", THREE)
@pytest.mark.parametrize("option", PYPSA)
def test_each_option_agrees_with_pypsa(method, option):
    result = phflow.solve(families.dispatch_network(families.dispatch(3, 48, option, seed=3)), method, step=1)
    assert (result.status, result.objective) == ("optimal", pytest.approx(PYPSA[option], rel=1e-8))


@pytest.mark.parametrize("option", ["plain", "cyclic", "ramp"])
def test_windows_solved_apart_only_give_the_start(monkeypatch, option):
    network, solved = families.dispatch_network(families.dispatch(3, 120, option)), []
    at_once = phflow.solve(network, step=1, engine="pyomo")
    monkeypatch.setattr(windows, "_ROWS_PER_WINDOW", 100)
    monkeypatch.setattr(highs, "show_stage", solved.append)
    result = phflow.solve(network, step=1)
    assert "window 5 of 5" in solved
    assert (result.status, result.objective) == ("optimal", pytest.approx(at_once.objective, rel=1e-10))
    if option != "ramp":  # which leaves the solver a choice
        assert result.prices.to_numpy() == pytest.approx(at_once.prices.to_numpy(), abs=1e-6)


def test_a_long_solve_shows_its_grid_on_a_terminal(monkeypatch):
    seen, show = [], progress.show_grid

    def watched(*figures):
        show(*figures)
        shown = progress._shown.get()
        seen.append(shown and shown.grid)

    monkeypatch.setattr(refinement, "show_grid", watched)
    phflow.solve(phflow.example("leaking_tank"))
    assert set(seen) == {None}
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    phflow.solve(phflow.example("leaking_tank"))
    assert "elements (gap so far" in seen[-1]
    assert progress._shown.get() is None


def test_a_finer_grid_starts_from_the_last_basis(monkeypatch):
    network = random_networks.network(60)
    warm = phflow.solve(network, engine="arrays")
    monkeypatch.setattr(WarmBasis, "carried_to", lambda *_: None)
    cold = phflow.solve(network, engine="arrays")
    assert warm.objective == pytest.approx(cold.objective, rel=2e-6)
    assert warm.iterations < cold.iterations / 3


def test_a_transit_time_fits_a_grid_as_long_as_the_data():
    demand = {"times": range(6000), "values": -(np.arange(6000) % 3), "interpolation": "step"}
    network = network_of(
        {"a": {"input": {}}, "b": {"supply": demand}}, ("a", "b", {"transit": 1, "cost": 1}), horizon=6000
    )
    result = phflow.solve(network)
    assert (result.status, result.objective, len(result.flow)) == ("optimal", pytest.approx(6000), 6001)


# ---- Rolling horizon ---------------------------------------------------------------------------------


@pytest.mark.parametrize("method", THREE)
def test_a_window_does_not_see_what_comes_after_it(method):
    nodes = {"grid": {"input": {"cost": steps(1, 1, 5, 5, 5, 5)}}, "house": {"supply": -1, "reservoir": {}}}
    network = network_of(nodes, ("grid", "house", {"capacity": 9}), horizon=6)
    blind, peeking = (phflow.solve(network, method, window=w, overlap=o) for w, o in ((2, 0), (3, 1)))
    assert (blind.status, blind.objective, peeking.objective) == (
        "feasible",
        pytest.approx(22),
        pytest.approx(18),
    )
    assert math.isnan(blind.gap) and math.isnan(blind.bound)
    whole = phflow.solve(network, method, window=6)
    assert (whole.status, whole.objective) == ("optimal", pytest.approx(6))


@pytest.mark.parametrize("method", THREE)
@pytest.mark.parametrize("step", [None, 1])
def test_a_ramp_is_carried_from_window_to_window(method, step):
    result = phflow.solve(slow_plant("input"), method, window=1, step=step)
    assert result.objective == pytest.approx(18 + 9 * (3 if step else 4.5))


@pytest.mark.parametrize(
    ("method", "seed"),
    [("lp", seed) for seed in range(2000, 2020)]
    + [(method, seed) for method in THREE[1:] for seed in range(2000, 2005)],
)
def test_rolled_flows_are_feasible_and_no_cheaper_than_the_bound(method, seed):
    network = random_networks.network(seed)
    result = phflow.solve(network, method, window=2, overlap=0.5, tolerance=1e-3)
    assert result.status in ("feasible", "optimal") and result.violation < 1e-4
    assert result.objective >= phflow.solve(network, tolerance=1e-2).bound - 1e-6


@pytest.mark.parametrize("method", THREE)
def test_flow_in_transit_arrives_in_a_later_window(method):
    nodes = {"a": {"input": {"cost": lambda t: 1}}, "b": {"supply": steps(0, 0, 0, -2), "input": {"cost": 9}}}
    roads = ("a", "b", {"transit": 2.5, "gain": 0.5}), ("a", "b", {"transit": 99, "cost": -9})
    result = phflow.solve(network_of(nodes, *roads, horizon=12), method, window=1)
    assert (result.status, result.objective) == ("feasible", pytest.approx(9 * 4))
    assert result.at([0.4, 0.6, 9.4, 9.6]).flow["a->b"].tolist() == pytest.approx([0, 4, 4, 0], abs=1e-7)


def test_a_fixed_cost_is_paid_in_one_window_only_and_pipes_keep_moving():
    roads = ({"fixed_cost": 3}, {"cost": steps(2, 2, 1, 1)})
    network = network_of({"a": 1, "b": -1}, *(("a", "b", road) for road in roads), horizon=4)
    assert phflow.solve(network, window=2).objective == pytest.approx(3)
    tanks = {name: {"reservoir": {"initial": x, "capacitance": 2}} for name, x in (("a", 6), ("b", 4))}
    pipe = {"inertia": 1, "lower": -math.inf, "congestion": QUADRATIC}
    swing = phflow.solve(network_of(tanks, ("a", "b", pipe), horizon=3), "direct", window=1)
    assert swing.at(2.5).stock["a"] == pytest.approx(5 + math.cos(2.5), rel=1e-5)


def test_a_window_that_is_left_short_says_so():
    nodes = {
        "grid": {"input": {"capacity": steps(9, 9, 0), "cost": 1}},
        "house": {"supply": -1, "reservoir": {}},
    }
    network = network_of(nodes, ("grid", "house", {}), horizon=4)
    with pytest.raises(phflow.InfeasibleError, match=r"window from 2 to 4.*longer overlap") as caught:
        phflow.solve(network, window=2)
    assert caught.value.time == pytest.approx(2)
    for options, message in (
        ({"overlap": 1}, "needs a window"),
        ({"window": 1, "overlap": 1}, "longer than it"),
    ):
        with pytest.raises(phflow.InputError, match=message):
            phflow.solve(network, **options)
    with pytest.raises(phflow.InputError, match="pass the network"):
        phflow.solve(phflow.build(network), window=2)
    with pytest.raises(phflow.InputError, match="no option window"):
        phflow.solve(phflow.example(), window=2)


# ---- Prices and resampling ---------------------------------------------------------------------------

ROUTES = [("lp", {}), ("adjoint", {}), ("direct", {}), ("direct", {"solver": "casadi"})]


@pytest.mark.parametrize(("method", "options"), ROUTES)
def test_the_price_where_the_stock_just_suffices(method, options):
    """One more unit at the shop at time 0.5 saves 20 at time 4/3, and costs 2·5/6 to hold until then."""
    nodes = {
        "mill": {"reservoir": {"initial": 40}},
        "shop": {"supply": steps(-10, -30), "reservoir": {"cost": 2}},
    }
    network = network_of(
        nodes, ("mill", "shop", {"cost": 10, "capacity": 15}), ("mill", "shop", {"cost": 20}), horizon=2
    )
    prices = phflow.solve(network, method, **options).at(0.5).prices
    assert prices.tolist() == pytest.approx([0, -55 / 3], abs=0.02)


def whole_numbers(seed, extra=None):
    """Small whole data, so that stocks and capacities often just suffice. `extra` is a node and an hour."""
    rng = np.random.default_rng(seed)
    nodes, edges = {"market": {"input": {"lower": -math.inf}}}, []
    for v in range(3):
        supply = -rng.integers(0, 3, 4) + 1e-3 * (np.arange(4) == extra[1] if extra and extra[0] == v else 0)
        tank = {"initial": int(rng.integers(0, 3)), "capacity": 2, "cyclic": False}
        nodes[v] = {"supply": steps(*supply), "reservoir": tank if v else None}
        edges += [
            ("market", v, {"cost": steps(*rng.integers(1, 9, 4)), "capacity": 1}),
            ("market", v, {"cost": 20}),
        ]
        edges += [
            (v, "market", {"cost": 3}),
            (v, (v + 1) % 3, {"capacity": 1, "cost": 1, "gain": (1, 0.5)[seed % 2]}),
        ]
    return network_of(nodes, *edges, horizon=4)


@pytest.mark.parametrize("seed", range(6))
def test_prices_are_what_one_more_unit_adds(seed, monkeypatch):
    if seed >= 3:
        monkeypatch.setattr("phflow.methods.shared.marginal._MOST_SWEEPS", 0)  # as for long chains

    def cost(extra=None):
        return phflow.solve(whole_numbers(seed, extra), step=1, engine="arrays").objective

    marginal = np.array([[(cost((v, hour)) - cost()) / 1e-3 for v in range(3)] for hour in range(4)])
    results = [phflow.solve(whole_numbers(seed), method, step=1, **options) for method, options in ROUTES]
    results += [phflow.solve(phflow.build(whole_numbers(seed), name, step=1)) for name in ("mcnf", "phs")]
    for result in results:
        assert result.resample(1).prices[[0, 1, 2]].to_numpy() == pytest.approx(marginal, abs=1e-4), result


def test_the_production_plan_has_the_same_prices_by_every_route():
    network = phflow.example("production_plan")
    network.add_node("gift", supply={"times": [0, 0.01], "values": [0.01, 0], "interpolation": "step"})
    network.add_edge("gift", "store")
    worth = (phflow.solve(network, tolerance=1e-10).objective - 78500) / 0.01**2
    network = phflow.example("production_plan")
    assert phflow.solve(network, "direct", solver="casadi").at(0.005).prices["store"] == pytest.approx(
        worth, rel=1e-4
    )
    assert worth == pytest.approx(-420.1, rel=1e-4)
    first, *others = (
        phflow.solve(network, method, **options).resample(0.5).prices for method, options in ROUTES
    )
    for prices in others:
        assert prices.to_numpy() == pytest.approx(first.to_numpy(), abs=0.01 * np.abs(first.to_numpy()).max())


def dated():
    hours = pd.date_range("2026-03-28", periods=73, freq="h", tz="Europe/Berlin")
    nodes = {"a": {"reservoir": {"initial": 9999}}, "b": {"supply": -pd.Series(np.arange(73.0), hours)}}
    return phflow.solve(network_of(nodes, ("a", "b", {"cost": 1}), horizon=72)), hours


def test_results_resample_to_the_users_index(tmp_path):
    result, hours = dated()
    hourly = result.resample(hours[10:20].tz_convert("UTC"))
    assert hourly.flow.index.equals(hours[10:20].tz_convert("UTC"))
    assert hourly.flow["a->b"].tolist() == pytest.approx(np.arange(10, 20) + 0.5)
    assert hourly.stock["a"].iloc[0] == pytest.approx(9999 - 50)
    daily = result.resample("D")  # the second day has 23 hours
    assert daily.flow["a->b"].tolist() == pytest.approx([12, 35.5, 59, 71.5])
    assert daily.objective == result.objective
    assert result.resample(pd.Timedelta(hours=48)).flow["a->b"].tolist() == pytest.approx([24, 60])
    assert result.resample(pd.period_range("2026-03-29", periods=1)).flow["a->b"].tolist() == pytest.approx(
        [35.5]
    )
    assert result.resample([0, 10, 30]).flow["a->b"].to_dict() == pytest.approx({0: 5, 10: 20, 30: 40})
    daily.write(tmp_path / "days.xlsx")
    sheet = pd.read_excel(tmp_path / "days.xlsx", "flow")
    assert sheet["date"].tolist()[2] == "2026-03-30 00:00:00+02:00"
    assert sheet["a->b"].tolist() == pytest.approx([12, 35.5, 59, 71.5])
    for index, message in (
        ([3, 2], "must rise"),
        ([], "one at least"),
        ("often", "no frequency"),
        ([99], "outside"),
    ):
        with pytest.raises(phflow.InputError, match=message):
            result.resample(index)


def test_the_command_line_rolls_and_resamples(cli, tmp_path):
    phflow.write(battery(capacity=1.5), tmp_path / "net.json")
    code, out, _ = cli(
        "solve", tmp_path / "net.json", "--window", "2", "--resample", "2", "--output", tmp_path / "r.csv"
    )
    assert (code, out.split()[1]) == (0, "feasible")
    assert pd.read_csv(tmp_path / "r.csv")["flow: grid->house"].tolist() == pytest.approx([1, 1])
