"""The bound on flows over time, and the estimate where there is none."""

import math
from dataclasses import replace

import numpy as np
import pytest
import random_networks
from conftest import THREE, network_of, shared

import phflow
from phflow.checks.bound import prove
from phflow.discretization.schemes import Polynomials
from phflow.network import probing

QUADRATIC = {"coefficient": 1, "power": 2}


def line(*points):
    return {"times": [time for time, _ in points], "values": [value for _, value in points]}


def steps(*values):
    return {"times": list(range(len(values))), "values": list(values), "interpolation": "step"}


def house(price, horizon, backup=10, **edge):
    nodes = {"grid": {"input": {}}, "house": {"supply": -1, "input": {"cost": backup}}}
    return network_of(nodes, ("grid", "house", {"cost": price, **edge}), horizon=horizon)


def assert_proven(result, optimum):
    assert (result.status, result.gap_is_estimated) == ("optimal", False)
    assert result.bound <= optimum + 1e-9 * abs(optimum)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert result.objective - result.bound <= 1e-6 * abs(optimum) * (1 + 1e-5)


@pytest.mark.parametrize(
    ("method", "seed", "convex"),
    [("lp", seed, False) for seed in range(1000, 1030)]
    + [(method, seed, convex) for method in THREE for seed, convex in ((2, False), (3, False), (4, True))],
)
def test_the_bound_stays_below_a_feasible_flow_on_a_fine_grid(method, seed, convex):
    result = phflow.solve(random_networks.network(seed, convex=convex), method, tolerance=1e-4)
    fine = random_networks.fine_optimum(seed, 8, convex=convex)
    assert result.status == "optimal"
    assert result.bound <= fine + 1e-7 * abs(fine)
    assert result.objective == pytest.approx(fine, rel=0.03)  # the script's even grid cannot make an impulse


@pytest.mark.filterwarnings("ignore::phflow.LimitWarning")  # coarse on purpose
@pytest.mark.parametrize("seed", range(12))
def test_any_prices_at_all_give_a_true_bound(seed):
    """With bounds on everything, so that it is finite."""
    rng = np.random.default_rng(seed)
    tank = {"initial": 2, "capacity": 5, "cost": 0.3, "leak": 0.4 * (seed % 2), "final_value": 1}
    network = network_of(
        {
            "well": {"input": {"capacity": 3, "cost": line((0, 1), (4, 5))}},
            "town": {"supply": -1, "reservoir": tank},
        },
        (
            "well",
            "town",
            {"capacity": line((0, 3), (4, 2)), "transit": 0.5, "gain": 0.9, "congestion": QUADRATIC},
        ),
        horizon=4,
    )
    best, coarse = phflow.solve(network), phflow.solve(network, elements=4)._timed
    shares = np.linspace(0, 1, 2 + seed % 4)
    values = coarse.prices["balance"].at_shares(shares) + rng.normal(
        0, 10.0 ** -(seed % 3), (len(coarse.mesh), len(shares), 2)
    )
    duals = replace(coarse, prices={"balance": Polynomials(coarse.mesh.ends, shares, values)})
    assert -math.inf < prove(network._network_data, coarse, duals, 1e-9).bound <= best.objective


@pytest.mark.parametrize("method", THREE)
@pytest.mark.parametrize(
    ("network", "optimum"),
    [
        (house(line((0, 0), (24, 10.3)), 24), 240 - 5 * 240 / 10.3),
        (house(line((0, 11), (301, 11), (301.5, 9), (302, 11), (720, 11)), 720), 7200 - 0.25),
        (phflow.example("leaking_tank"), 1 / (1 - math.exp(-2))),
        (phflow.example("rising_price_congested"), 59 / 3),
    ],
    ids=["crossing", "brief dip", "leak", "congestion"],
)
def test_closed_forms_are_proven(method, network, optimum):
    assert_proven(phflow.solve(network, method), optimum)


@pytest.mark.parametrize("method", THREE)
def test_a_listed_peak_just_above_a_capacity_is_paid_for_every_time(method):
    """Each of ten peaks passes the capacity by 0.001 for 0.002 hours, and that costs 1000 a unit."""
    demand = line(*((t, -1 - t % 2) for t in range(21)))
    nodes = {"plant": {"input": {}}, "town": {"supply": demand, "input": {"cost": 1001}}}
    network = network_of(nodes, ("plant", "town", {"cost": 1, "capacity": 1.999}), horizon=20)
    result = phflow.solve(network, method)
    assert_proven(result, 30 + 10 * 1000 * 0.001 * 0.001)
    assert result.violation < 1e-9


@pytest.mark.parametrize("method", THREE)
def test_steps_are_solved_once_on_their_own_grid(method):
    result = phflow.solve(house(steps(*(5 + 7 * (hour % 3) for hour in range(48))), 48), method)
    assert_proven(result, 16 * 25)
    assert set(result.history["elements"]) == {48}


@pytest.mark.parametrize("method", THREE)
def test_a_cost_function_of_the_flow_and_an_odd_transit_time_are_proven(method):
    nodes = {"a": {"reservoir": {"initial": 6, "final": 0}}, "b": {"reservoir": {}}}
    network = network_of(nodes, ("a", "b", {"congestion": lambda x: x**4}), horizon=5)
    assert_proven(phflow.solve(network, method), 5 * 1.2**4)
    roads = ({"cost": 5, "capacity": 2, "transit": 1}, {"cost": 1, "capacity": 2, "transit": math.pi})
    network = network_of(nodes, *(("a", "b", road) for road in roads), horizon=5)
    assert_proven(phflow.solve(network, method), 8 * math.pi - 10)


def test_a_leak_that_is_far_faster_than_the_first_grid():
    """The tank is filled at full rate in the last ln(2)/50 hours."""
    tank = {"input": {"cost": 1, "capacity": 100}, "reservoir": {"leak": 50, "final": 1}}
    assert_proven(phflow.solve(network_of({"tank": tank}, horizon=100)), 2 * math.log(2))


def test_a_coarse_fixed_grid_gets_its_true_gap():
    with pytest.warns(phflow.LimitWarning, match="fixed grid of 2 elements; the gap is"):
        result = phflow.solve(house(line((0, 0), (24, 10.3)), 24), elements=2)
    assert result.bound <= 240 - 5 * 240 / 10.3 < result.objective
    assert result.gap == pytest.approx(1 - result.bound / result.objective)


@pytest.mark.parametrize("method", ["lp", "direct"])
def test_evacuation_through_tight_doors(method):
    result = phflow.solve(phflow.read(shared("faults/tight_doors.json")), method, tolerance=1e-4)
    assert result.status == "optimal"
    assert result.bound <= 379.57143 <= result.objective <= 379.57143 * (1 + 1e-4)


def test_hourly_prices_joined_by_lines():
    """With a tank that is large enough, the cheaper half of the time is used in full."""
    hours = np.arange(201)
    price = np.round(50 + 20 * np.sin(2 * np.pi * hours / 24) + 15 * np.sin(2.3 * hours), 2)
    nodes = {
        "grid": {"input": {"cost": {"times": hours, "values": price}}},
        "site": {"supply": -1, "reservoir": {"cyclic": True}},
    }
    result = phflow.solve(network_of(nodes, ("grid", "site", {"capacity": 2}), horizon=200))
    dense = np.sort(np.interp((np.arange(2_000_000) + 0.5) / 10_000, hours, price))
    assert_proven(result, 2 * dense[:1_000_000].sum() / 10_000)


# ---- Functions of time -------------------------------------------------------------------------------


def bump(time):
    return 11 - 3 * math.exp(-(((time - 301.3) / 0.2) ** 2))


def bump_saves():
    """The area by which it passes below 10."""
    width = math.sqrt(math.log(3))
    return 0.2 * (3 * math.sqrt(math.pi) * math.erf(width) - 2 * width)


def peaks(days, top, dear):
    """A daily wave of demand, whose part above `top` of its swing must be bought dearly."""
    nodes = {
        "plant": {"input": {}},
        "town": {"supply": lambda t: -3 - math.sin(2 * math.pi * t / 24), "input": {"cost": dear}},
    }
    above = 24 / math.pi * (math.sqrt(1 - top**2) - top * math.acos(top))
    network = network_of(nodes, ("plant", "town", {"cost": 1, "capacity": 3 + top}), horizon=24 * days)
    return network, days * (72 + (dear - 1) * above)


@pytest.mark.parametrize("method", THREE)
@pytest.mark.parametrize(
    ("network", "optimum"),
    [
        (house(lambda t: 1 if 301 <= t < 301.1 else 5, 720), 3600 - 0.4),
        (house(1, 720, capacity=lambda t: 0 if 301 <= t < 302 else 5), 729),
        (house(lambda t: min(11, 9 + 4 * abs(t - 301.37)), 720), 7200 - 0.25),
        (house(bump, 720), 7200 - bump_saves()),
        (house(lambda t: 30 + 10 * math.sin(2 * math.pi * t / 24), 96, 30), 4 * (720 - 240 / math.pi)),
        peaks(2, 0.995, 100),
        peaks(3, 0.9999, 10_000),
    ],
    ids=["dip", "closure", "notch", "bump", "daily wave", "peaks", "thin peaks"],
)
def test_a_function_of_time_is_probed_and_its_gap_is_called_an_estimate(method, network, optimum):
    result = phflow.solve(network, method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=3e-6))
    assert result.gap_is_estimated and math.isnan(result.bound)
    assert "estimated gap" in repr(result)


@pytest.mark.parametrize("method", THREE)
def test_a_fixed_grid_that_misses_a_bump_is_not_called_optimal(method):
    with pytest.warns(phflow.LimitWarning, match="fixed grid"):
        assert phflow.solve(house(bump, 720), method, step=24).gap > bump_saves() / 7200 / 2


@pytest.mark.parametrize("method", THREE)
def test_a_brief_closure_that_leaves_no_flow(method):
    edge = {"cost": 1, "capacity": lambda t: 0 if 301 <= t < 302 else 5}
    with pytest.raises(phflow.InfeasibleError, match="short by 1 from time 301"):
        phflow.solve(network_of({"plant": 1, "town": -1}, ("plant", "town", edge), horizon=720), method)


@pytest.mark.parametrize("method", ["direct", "adjoint"])
def test_a_brief_dip_in_the_cost_of_a_control(method):
    tank = phflow.System(lambda z: z[0] ** 2 / 2, J=[[0]], B=[[1]], states=["level"], inputs=["feed"])
    problem = phflow.ControlProblem(
        tank, [0], 24, lambda z, u, t: (1 if 13.1 <= t < 13.2 else 5) * u[0] ** 2, final=[1]
    )
    result = phflow.solve(problem, method)
    assert result.objective == pytest.approx(1 / (0.1 + 23.9 / 5))
    assert result.gap_is_estimated


@pytest.mark.parametrize("seed", range(10))
def test_probing_finds_jumps_and_kinks_on_a_wave(seed):
    jump, kink, other = np.random.default_rng(seed).uniform(1, 99, 3)

    def function(t):
        return np.sin(t) + 0.001 * (t >= jump) + 0.3 * np.abs(t - kink) - (t >= other)

    assert probing.probed(function, 100).kinks == pytest.approx(sorted([jump, kink, other]), abs=1e-4)
    assert not len(probing.probed(np.sin, 100).kinks)


def test_a_ramp_holds_within_slivers():
    """The best flow has to rise at once, so the grid closes in on time 0 with elements of a millionth."""
    result = phflow.solve(random_networks.network(108))
    assert result.status == "optimal"
    assert result.violation < 1e-9
    assert result.bound <= random_networks.fine_optimum(108, 16)


def test_refinement_ends_where_the_gap_stays(monkeypatch):
    def weakened(*arguments):
        proof = prove(*arguments)
        return replace(proof, bound=proof.bound - 1)

    monkeypatch.setattr("phflow.solving.refinement.proving.prove", weakened)
    with pytest.warns(phflow.LimitWarning, match="finer grids do not narrow"):
        result = phflow.solve(house(steps(1, 2), 2))
    assert (result.status, result.objective, result.bound) == ("limit", pytest.approx(3), pytest.approx(2))
