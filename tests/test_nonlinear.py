"""Congestion, gains and flow-dependent incidence."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import ROUNDING, THREE, assert_solves, expected, network_of, shared, two_roads
from families import random_network

import phflow

DESTINATIONS = {"SiouxFalls_net.tntp": 10, "Braess_net.tntp": 2, "Anaheim_net.tntp": 2}
PHS = ("direct", "adjoint")


@pytest.mark.parametrize("engine", ["pyomo", "arrays"])
@pytest.mark.parametrize("method", THREE)
@pytest.mark.parametrize(
    "row", expected("cases", "nonlinear") + expected("instances", "tntp_one_destination")
)
def test_reference_files(row, method, engine):
    assert_solves(
        row, phflow.read(row["path"], destination=DESTINATIONS.get(row["path"].name)), method, engine=engine
    )


@pytest.mark.parametrize("method", THREE)
def test_braess_at_the_system_optimum(method):
    network = phflow.read(shared("instances/tntp/Braess_net.tntp"), destination=2, objective="system")
    assert phflow.solve(network, method).objective == pytest.approx(498)


@pytest.mark.parametrize("row", expected("instances", "tntp_net"))
def test_the_cost_of_the_published_flows(row):
    edges = phflow.read(row["path"], destination=3).edges
    flow = np.loadtxt(str(row["path"]).replace("_net", "_flow"), skiprows=1, usecols=2)
    congested = edges.assign(flow=flow).dropna(subset="congestion").itertuples()
    delay = sum(edge.congestion["coefficient"] * edge.flow ** edge.congestion["power"] for edge in congested)
    assert edges.cost @ flow + delay == pytest.approx(float(row["objective"]), rel=1e-10)


@pytest.mark.parametrize(
    ("seed", "power", "engine"), [(0, 2, "pyomo"), (1, 1.5, "arrays"), (2, 3, "arrays"), (3, 5, "arrays")]
)
def test_a_certified_gap_of_1e_8_within_100_projections(seed, power, engine):
    network = random_network(2000, seed, power)
    result = phflow.solve(network, "adjoint", engine=engine, tolerance=1e-8)
    optimum = phflow.solve(network, "direct", tolerance=1e-10).objective
    assert result.gap <= 1e-8
    assert result.iterations <= 100
    history = result.history
    assert (history.gap + ROUNDING >= (history.cost - optimum) / history.cost).all()
    assert result.gap + ROUNDING >= (result.objective - optimum) / result.objective


def test_the_papers_plain_rule_crawls():
    network = random_network(400, power=2)
    with pytest.warns(phflow.LimitWarning, match="100 iterations"):
        plain = phflow.solve(network, "adjoint", engine="arrays", rule="plain", max_iterations=100)
    curved = phflow.solve(network, "adjoint", engine="arrays")
    assert curved.iterations < 25
    assert 1e-6 < plain.objective / curved.objective - 1 <= plain.gap * 1.1 < 0.05
    assert plain.history.cost.is_monotonic_decreasing


def test_a_fixed_number_of_parallel_edges_reports_the_true_cost():
    with pytest.warns(phflow.LimitWarning, match="2 parallel edges"):
        result = phflow.solve(phflow.example("two_congested_roads"), segments=2)
    assert result.flow.tolist() == pytest.approx([3.5, 3.5])
    assert result.objective == pytest.approx(42)
    assert result.gap + ROUNDING >= (42 - 40.875) / 42


def diamond(extra=0.0, gain=1.0):
    quadratic, cubic = {"coefficient": 1, "power": 2}, {"coefficient": 0.2, "power": 3}
    return network_of(
        {"s": 6 - extra, "m": -1 + extra, "t": -5 * (0.9 if gain != 1 else 1)},
        ("s", "m", {"cost": 1, "congestion": quadratic}),
        ("s", "t", {"cost": 4, "congestion": cubic}),
        ("m", "t", {"cost": 1, "congestion": quadratic, "gain": gain}),
        ("s", "t", {"cost": 30}),
    )


def assert_prices_are_slopes(method, gain=1.0, **options):
    prices = phflow.solve(diamond(gain=gain), method, **options).prices
    more, less = (
        phflow.solve(diamond(extra, gain), "direct", **options if method == "direct" else {}).objective
        for extra in (1e-3, -1e-3)
    )
    assert prices["m"] - prices["s"] == pytest.approx((more - less) / 2e-3, rel=1e-4)


@pytest.mark.parametrize("gain", [1.0, 0.8])
@pytest.mark.parametrize("method", THREE)
def test_prices_are_finite_differences(method, gain):
    assert_prices_are_slopes(method, gain)


@pytest.mark.parametrize("method", PHS)
def test_prices_with_a_flow_dependent_gain(method):
    assert_prices_are_slopes(method, lambda x: 1 - x / 12)


@pytest.mark.parametrize(("flow", "cost"), [(1, 1), (1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6), (1e6, 1e-6)])
@pytest.mark.parametrize("method", PHS)
def test_flow_dependent_incidence_in_any_units(method, flow, cost):
    """The pipe delivers x − x²/12 at cost x, and the road costs 3: 1 = 3 (1 − x/6) at x = 4."""
    network = two_roads(
        20 * flow, {"cost": cost, "gain": lambda x: 1 - x / flow / 12}, {"cost": 3 * cost}, arriving=9 * flow
    )
    network.add_edge("a", "a", gain=0)
    result = phflow.solve(network, method)
    assert result.status == "locally optimal"
    assert math.isnan(result.gap)
    assert result.objective == pytest.approx(23 * flow * cost, rel=1e-8)
    assert result.flow["a->b"] == pytest.approx(4 * flow, rel=1e-4)


@pytest.mark.parametrize(("flow", "cost"), [(1e6, 1), (1e-6, 1), (1, 1e6), (1e-6, 1e-6)])
@pytest.mark.parametrize("method", THREE)
def test_congestion_in_any_units(method, flow, cost):
    first, second = (
        {"cost": c * cost, "congestion": {"coefficient": cost / flow, "power": 2}} for c in (1, 4)
    )
    assert phflow.solve(two_roads(7 * flow, first, second), method).objective == pytest.approx(
        40.875 * flow * cost, rel=1e-8
    )


@pytest.mark.parametrize("method", THREE)
@pytest.mark.parametrize(
    ("amount", "first", "second", "optimum"),
    [
        (40, {"congestion": lambda x: pyo.exp(x)}, {"cost": math.e}, 40 * math.e),
        (4, *[{"congestion": lambda x: x * pyo.log(x)}] * 2, 4 * math.log(2)),
        (4, *[{"congestion": lambda x: x / (3 - x), "capacity": 3}] * 2, 4),
        (9, {"congestion": {"coefficient": 2, "power": 1.5}}, {"cost": 6}, 46),
        (9, {"cost": 1, "congestion": {"coefficient": 2, "power": 1}}, {"cost": 4}, 27),
        (9, {"piecewise": {"breakpoints": [2, 5], "slopes": [1, 3, 8]}}, {"cost": 4}, 27),
        (1, {"cost": -100, "congestion": {"coefficient": 1, "power": 2}}, {"lower": -math.inf}, -2500),
        (1, {"lower": -math.inf, "piecewise": {"breakpoints": [-2], "slopes": [-4, 2]}}, {"cost": 1}, -1),
    ],
    ids=[
        "exponential",
        "entropy",
        "queue",
        "fractional",
        "power 1",
        "piecewise",
        "far beyond the supply",
        "backward",
    ],
)
def test_closed_forms(method, amount, first, second, optimum):
    result = phflow.solve(two_roads(amount, first, second), method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-7))


@pytest.mark.parametrize(
    ("road", "optimum"),
    [
        ({"congestion": lambda x: pyo.sqrt(x)}, 2),
        ({"cost": 5, "congestion": {"coefficient": -1, "power": 2}}, 4),
    ],
)
def test_a_concave_cost_is_only_locally_optimal(road, optimum):
    network = two_roads(4, road, road)
    for method in PHS:
        result = phflow.solve(network, method)
        assert (result.status, result.objective) == ("locally optimal", pytest.approx(optimum))
        assert math.isnan(result.gap)
    with pytest.raises(phflow.InputError, match=r"not convex \(edge 'a->b'\)"):
        phflow.solve(network)


def test_a_dent_between_any_samples_is_found():
    dented = two_roads(6, {"congestion": lambda x: x * x - pyo.exp(-1e6 * (x - 2.123) ** 2)}, {"cost": 1})
    assert phflow.solve(dented, "direct").status == "locally optimal"


def test_refusals_name_the_feature():
    with pytest.raises(phflow.InputError, match=r"flow-dependent gain \(edge 'a->b'\); 'direct'"):
        phflow.solve(two_roads(1, {"gain": lambda x: 1 - x}, {}))
    with pytest.raises(phflow.InputError, match=r"edge 'a->b' cannot be written as a Pyomo expression"):
        phflow.solve(two_roads(1, {"congestion": lambda x: math.exp(x)}, {}), "direct")


@pytest.mark.parametrize("method", THREE)
def test_losses_that_leave_a_node_short_and_a_cycle_that_pays(method):
    with pytest.raises(phflow.InfeasibleError, match=r"short by 1:.*losses"):
        phflow.solve(two_roads(10, {"gain": 0.8}, {"gain": 0.5}, arriving=9), method)
    with pytest.raises(phflow.UnboundedError):
        phflow.solve(
            network_of({"a": 0}, ("a", "a", {"gain": 2, "cost": -1}), ("a", "a", {"gain": 0.5})), method
        )
