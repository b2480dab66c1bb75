"""Networks over time, against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
from conftest import THREE, assert_solves, expected, network_of, shared

import phflow
from phflow.checks.flow_over_time import check_over_time
from phflow.discretization.mesh import even_mesh
from phflow.discretization.schemes import SCHEMES, Polynomials
from phflow.io import text, tntp
from phflow.program.solution import Grid, Solution

PHS = ("direct", "adjoint")
QUADRATIC = {"coefficient": 1, "power": 2}
SOURCE, SINK = {"reservoir": {"initial": 6, "final": 0}}, {"reservoir": {}}


@pytest.mark.parametrize("method", THREE)
@pytest.mark.parametrize("row", expected("cases", "dynamic"))
def test_reference_files(row, method):
    assert_solves(row, phflow.read(row["path"]), method, accuracy=1e-5, tolerance=1e-5)


@pytest.mark.parametrize("method", THREE)
@pytest.mark.parametrize("row", expected("instances", "max_flow_over_time"))
def test_maximum_flow_over_time(row, method):
    horizon = int(row["how_obtained"].split("horizon ")[1].split()[0])
    roads = tntp.parse_roads(text.decode(shared("instances/tntp/SiouxFalls_net.tntp").read_bytes()))
    network = phflow.Network(horizon=horizon)
    for node in range(1, 25):
        network.add_node(node, reservoir={1: {"initial": 2e6}, 20: {}}.get(node))
    for link in roads.links:
        earned = (link.head == 20) - (link.tail == 20)
        network.add_edge(
            link.tail,
            link.head,
            capacity=math.floor(link.capacity),
            transit=link.free_flow_time,
            cost=-earned,
        )
    result = phflow.solve(network, method, engine="arrays")
    assert result.status == "optimal"
    assert [-result.objective, result.stock[20].iloc[-1]] == pytest.approx([float(row["objective"])] * 2)


@pytest.mark.parametrize("method", THREE)
def test_flow_stock_and_prices_at_any_time(method):
    """x(t) = (5 − t)/2, so the stock at b is (10 t − t²)/4 and the prices differ by 5."""
    result = phflow.solve(phflow.example("rising_price_congested"), method, tolerance=1e-7, engine="arrays")
    moment = result.at(1.2345)
    assert moment.flow["a->b"] == pytest.approx((5 - 1.2345) / 2, rel=2e-3)
    assert moment.stock["b"] == pytest.approx((12.345 - 1.2345**2) / 4, rel=1e-3)
    assert moment.prices["a"] - moment.prices["b"] == pytest.approx(5, rel=1e-3)
    assert result.stock.loc[[0, 4]].to_numpy() == pytest.approx(np.array([[6, 0], [0, 6]]), abs=1e-7)
    assert result.at([0.5, 1]).flow.shape == (2, 1)
    with pytest.raises(phflow.InputError, match="outside the horizon"):
        result.at(4.1)


@pytest.mark.parametrize("method", THREE)
def test_the_price_in_a_leaking_tank_grows_at_the_rate_of_the_leak(method):
    result = phflow.solve(phflow.example("leaking_tank"), method, engine="arrays")
    optimum = 1 / (1 - math.exp(-2))
    assert result.at(1).prices["b"] == pytest.approx(-2 * optimum * math.exp(-0.5), rel=5e-3)
    balance = result.mass_balance
    assert balance["leaked"] == pytest.approx(-balance["stored"], rel=1e-5)
    assert balance["leaked"] == pytest.approx(2 * optimum * (1 - math.exp(-1)) - 1, rel=2e-3)


@pytest.mark.filterwarnings("ignore::phflow.LimitWarning")  # coarse on purpose; the status is not the point
@pytest.mark.parametrize("name", SCHEMES)
def test_each_schemes_order_of_convergence(name):
    """In the stock that a forced, leaking tank reaches: s' = cos t − s."""
    network = network_of(
        {"tank": {"supply": math.cos, "reservoir": {"initial": 2, "leak": 1, "cost": 1}}}, horizon=1
    )
    exact = 1.5 / math.e + (math.cos(1) + math.sin(1)) / 2
    counts = (32, 64) if SCHEMES[name].order < 3 else (3, 6)
    for method in PHS:
        coarse, fine = (
            phflow.solve(phflow.build(network, "phs", scheme=name, elements=n))
            if method == "direct"
            else phflow.solve(network, method, scheme=name, elements=n)
            for n in counts
        )
        errors = [abs(result.stock["tank"].iloc[-1] - exact) for result in (coarse, fine)]
        assert math.log2(errors[0] / errors[1]) == pytest.approx(SCHEMES[name].order, abs=0.3)


def test_the_time_expanded_network_is_of_second_order_and_its_gap_shows_that():
    network = phflow.example("rising_price_congested")
    with pytest.warns(phflow.LimitWarning, match="fixed grid"):
        results = [phflow.solve(network, step=step, tolerance=1e-9, engine="arrays") for step in (0.5, 0.25)]
    errors = [result.objective / (59 / 3) - 1 for result in results]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.01)
    assert results[1].bound == pytest.approx(59 / 3)
    assert results[1].gap == results[1].discretization_error == pytest.approx(errors[1], rel=1e-3)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_optimizer_cannot_exploit_the_quadrature(scheme):
    network = network_of({"a": SOURCE, "b": SINK}, ("a", "b", {"cost": 1}), horizon=1)
    assert phflow.solve(network, "direct", scheme=scheme, elements=4).objective == pytest.approx(6)


@pytest.mark.parametrize("method", THREE)
@pytest.mark.parametrize("horizon", [1e-5, 86_400])
def test_the_unit_of_time_does_not_matter(method, horizon):
    unit = horizon / 2
    network = network_of(
        {"a": {"reservoir": {"initial": 10}}, "b": {"reservoir": {"final": 1, "leak": 0.5 / unit}}},
        ("a", "b", {"congestion": {"coefficient": unit, "power": 2}}),
        horizon=horizon,
    )
    assert phflow.solve(network, method, engine="arrays").objective == pytest.approx(
        1 / (1 - math.exp(-2)), rel=1e-6
    )


@pytest.mark.parametrize("method", THREE)
@pytest.mark.parametrize("switch", [1.7, 3.01, 3.97])
def test_a_switch_beside_a_grid_point_is_found(method, switch):
    network = network_of(
        {"a": 1, "b": -1}, ("a", "b", {"cost": lambda t: t}), ("a", "b", {"cost": switch}), horizon=4
    )
    assert phflow.solve(network, method).objective == pytest.approx(switch * (4 - switch / 2), rel=1e-6)


@pytest.mark.parametrize("method", THREE)
@pytest.mark.parametrize(
    ("nodes", "edges", "optimum"),
    [
        (
            {"a": SOURCE, "b": SINK},
            [{"cost": 5, "capacity": 2, "transit": 1}, {"cost": 1, "capacity": 2, "transit": math.pi}],
            8 * math.pi - 10,
        ),
        ({"a": SOURCE, "b": SINK}, [{"cost": lambda t: 1 + t}], 6),
        ({"a": SOURCE, "b": SINK}, [{"cost": lambda t: 1 if t < 1.234 else 2, "capacity": 2}], 12 - 2.468),
        ({"a": {"reservoir": {"initial": 99}}, "b": {"supply": lambda t: -t * t}}, [{"cost": 3}], 125),
        ({"a": SOURCE, "b": SINK}, [{"piecewise": {"breakpoints": [1], "slopes": [1, 3]}}], 8),
        ({"a": {"input": {"congestion": QUADRATIC}}, "b": {"reservoir": {"final": 4}}}, [{"gain": 0.8}], 5),
        ({"a": SOURCE, "b": SINK}, [{"congestion": lambda x: x**4}], 5 * 1.2**4),
    ],
    ids=[
        "irrational transit",
        "impulse",
        "hidden jump",
        "demand touching 0",
        "piecewise",
        "input and gain",
        "function",
    ],
)
def test_closed_forms(method, nodes, edges, optimum):
    network = network_of(nodes, *(("a", "b", edge) for edge in edges), horizon=5)
    result = phflow.solve(network, method, engine="arrays", tolerance=1e-5)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-5))
    assert abs(result.mass_balance["imbalance"]) < 1e-4


@pytest.mark.parametrize("method", PHS)
def test_a_flow_dependent_gain_over_time(method):
    nodes = {"a": {"reservoir": {"initial": 20}}, "b": {"reservoir": {"final": 3}}}
    network = network_of(nodes, ("a", "b", {"cost": 1, "gain": lambda x: 1 - x / 8}), horizon=2)
    result = phflow.solve(network, method)
    assert (result.status, result.objective) == ("locally optimal", pytest.approx(4))


@pytest.mark.parametrize("method", PHS)
def test_bounds_hold_between_the_grid_points(method):
    flow = (
        phflow.solve(phflow.example("rising_price"), method, elements=7, tolerance=0.1)
        .at(np.linspace(0, 4, 1001))
        .flow
    )
    assert -1e-9 <= flow["a->b"].min() < flow["a->b"].max() <= 2 + 1e-9


@pytest.mark.parametrize("method", PHS)
def test_water_swings_between_two_tanks_and_keeps_its_energy(method):
    """s_a = 5 + cos t: with C = 2 and L = 1, the frequency is √(2/(C L)) = 1."""
    tanks = {
        name: {"reservoir": {"initial": level, "capacitance": 2}} for name, level in (("a", 6), ("b", 4))
    }
    result = phflow.solve(
        network_of(
            tanks, ("a", "b", {"inertia": 1, "lower": -math.inf, "congestion": QUADRATIC}), horizon=math.pi
        ),
        method,
    )
    assert result.objective == pytest.approx(math.pi / 2, rel=1e-6)
    assert result.at(1).stock["a"] == pytest.approx(5 + math.cos(1), rel=1e-5)
    assert result.energy_balance == pytest.approx(
        dict.fromkeys(["supplied", "stored", "dissipated", "imbalance"], 0), abs=1e-5
    )


@pytest.mark.parametrize("method", PHS)
def test_a_pump_drives_a_demand_through_a_junction(method):
    """The flow of 1 meets a friction of 2 + 3, and the tanks, too wide to change level, stand 4 apart."""
    wide = {"capacitance": 1e9}
    network = network_of(
        {
            "low": {"reservoir": wide | {"initial": 1e9}},
            "joint": 0,
            "high": {"reservoir": wide | {"initial": 5e9}},
        },
        ("low", "joint", {"friction": 2, "lower": 1, "pump": {"cost": 1}}),
        ("joint", "high", {"friction": 3}),
        horizon=2,
    )
    result = phflow.solve(network, method)
    assert result.at(1).pump["low->joint"] == pytest.approx(9, rel=1e-5)
    assert result.energy_balance["dissipated"] == pytest.approx(10, rel=1e-5)
    with pytest.raises(
        phflow.InputError, match=r"'lp' cannot represent friction \(edge 'low->joint'\); 'direct'"
    ):
        phflow.solve(network)


def test_the_check_integrates_the_flow_itself():
    network, mesh, middle = phflow.example("fast_and_slow")._network_data, even_mesh(5, 5), np.array([0.5])

    def found(fast):
        flow = Polynomials.of(mesh.ends, middle, np.column_stack([fast, [2, 2, 0, 0, 0]]).astype(float))
        stock = np.array([[6.0, 0], [2, 0], [0, 2], [0, 2], [0, 4], [0, 6]])
        stocks = Polynomials(mesh.ends, np.array([0.0, 1]), np.stack([stock[:-1], stock[1:]], axis=1))
        return check_over_time(
            network,
            Solution(values={"flow": flow, "stock": stocks}, prices={"balance": flow}, grid=Grid(mesh)),
        )

    honest, late = found([2, 0, 0, 0, 0]), found([0, 0, 0, 0, 2])
    assert (honest.cost, honest.violation) == (pytest.approx(14), pytest.approx(0, abs=1e-12))
    assert late.violation > 0.1
    assert late.mass["in_transit"] == pytest.approx(2)


@pytest.mark.parametrize("name", ["fast_and_slow", "production_plan"])
def test_the_time_expanded_network_is_a_network_with_the_same_cost(name):
    network = phflow.example(name)
    expanded = phflow.time_expanded(network, 0.25)
    assert expanded.horizon is None
    assert f"{network.nodes.index[0]}@0.25" in expanded.nodes.index
    for static in (phflow.solve(expanded, "simplex"), phflow.solve(phflow.build(network, step=0.25))):
        assert static.objective == pytest.approx(phflow.solve(network).objective)


def test_quickest():
    result = phflow.quickest(phflow.example("fast_and_slow"))
    assert (result.status, result.objective) == ("optimal", pytest.approx(3.5, rel=1e-6))
    assert result.stock["b"].iloc[-1] == pytest.approx(6)
    widening = {"capacity": {"times": [0, 10], "values": [0, 10]}}
    too_short = network_of({"a": SOURCE, "b": SINK}, ("a", "b", widening), horizon=1)
    assert phflow.quickest(too_short).objective == pytest.approx(12**0.5, rel=1e-5)
    filling = network_of(
        {"a": {"reservoir": {"initial": 9}}, "b": {"reservoir": {"final": 1, "leak": 1}}},
        ("a", "b", {"capacity": 2}),
        horizon=3,
    )
    assert phflow.quickest(filling).objective == pytest.approx(math.log(2), rel=1e-5)
    with pytest.raises(phflow.InfeasibleError, match="no horizon tried"):
        phflow.quickest(network_of({"a": SOURCE, "b": SINK}, ("b", "a", {}), horizon=1))
    with pytest.raises(phflow.InputError, match="final stock"):
        phflow.quickest(phflow.example())


@pytest.mark.parametrize("method", THREE)
def test_a_shortage_says_where_and_from_when(method):
    nodes = {"plant": {"reservoir": {"initial": 99}}, "store": {"supply": -3, "reservoir": {"initial": 5}}}
    with pytest.raises(phflow.InfeasibleError, match=r"'store' is short by 3 from time 2\.5") as caught:
        phflow.solve(network_of(nodes, ("plant", "store", {"capacity": 1}), horizon=4), method)
    assert caught.value.time == pytest.approx(2.5)


@pytest.mark.parametrize("method", THREE)
def test_a_peak_that_averaging_would_hide_is_infeasible(method):
    peak = {"supply": {"times": [0, 2, 4], "values": [0, -2.05, 0]}}
    with pytest.raises(phflow.InfeasibleError, match="'b' is short") as caught:
        phflow.solve(
            network_of(
                {"a": {"reservoir": {"initial": 9}}, "b": peak},
                ("a", "b", {"capacity": 2, "cost": 1}),
                horizon=4,
            ),
            method,
        )
    assert caught.value.time == pytest.approx(1.95, abs=0.03)


@pytest.mark.parametrize("method", PHS)
def test_a_pipe_that_cannot_keep_up(method):
    nodes = {"a": {"reservoir": {"initial": 1}}, "b": {"supply": -1, "reservoir": {"initial": 0.5}}}
    with pytest.raises(phflow.InfeasibleError, match="'b'"):
        phflow.solve(network_of(nodes, ("a", "b", {"inertia": 50}), horizon=1), method)


@pytest.mark.parametrize("method", THREE)
def test_unbounded_over_time(method):
    with pytest.raises(phflow.UnboundedError, match="a->b@"):
        phflow.solve(
            network_of({"a": 0, "b": 0}, ("a", "b", {"cost": -1}), ("b", "a", {}), horizon=1), method
        )


def test_a_date_index_across_a_change_of_the_clocks():
    hours = pd.date_range("2026-03-29", periods=5, freq="h", tz="Europe/Berlin")
    nodes = {"a": {"reservoir": {"initial": 99}}, "b": {"supply": -pd.Series([0.0, 1, 2, 3, 4], hours)}}
    result = phflow.solve(network_of(nodes, ("a", "b", {"cost": 1}), horizon=pd.Timedelta(hours=4)), "direct")
    assert result.objective == pytest.approx(8)
    assert result.flow.loc[hours[3], "a->b"] == pytest.approx(3)
    assert result.at(hours[2]).flow["a->b"] == pytest.approx(2)


@pytest.mark.parametrize("method", THREE)
def test_an_edge_with_a_series_may_be_too_slow_for_the_horizon(method):
    slow = {"cost": {"times": [0, 1], "values": [0, 1]}, "transit": 2}
    network = network_of({"a": SOURCE, "b": SINK}, ("a", "b", slow), ("a", "b", {"cost": 3}), horizon=1)
    assert phflow.solve(network, method).objective == pytest.approx(18)
