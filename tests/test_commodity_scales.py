"""Commodities in very different units, and programs large enough for the interior-point method."""

import random

import numpy as np
import pytest

import phflow
from phflow.checks.flow import check_static
from phflow.checks.flow_over_time import check_over_time
from phflow.problem import pose
from phflow.program.solution import changed_values


def rail_and_road(size, horizon=None, rail=4):
    """Seven units in total: four take the rail at 1, and three the road at 5."""
    network = phflow.Network(horizon=horizon)
    network.add_node("a")
    network.add_node("b")
    network.add_edge("a", "b", id="rail", cost=1, capacity=rail)
    network.add_edge("a", "b", id="road", cost=5)
    network.add_commodity("odd", {"a": 3 / size, "b": -3 / size}, size=size)
    network.add_commodity("plain", {"a": 4, "b": -4})
    return network


@pytest.mark.parametrize("method", ["lp", "direct", "adjoint"])
@pytest.mark.parametrize("horizon", [None, 2])
@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_unit_of_a_commodity_does_not_change_the_optimum(size, horizon, method):
    result = phflow.solve(rail_and_road(size, horizon), method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(19 * (horizon or 1)))


@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_a_size_that_solvers_cannot_hold_is_refused(size):
    with pytest.raises(phflow.InputError, match=r"commodity 'odd': size must lie between 1e-09 and 1e\+09"):
        rail_and_road(size)


@pytest.mark.parametrize("horizon", [None, 2])
def test_the_check_sees_a_wrong_total_beside_a_billion_tiny_units(horizon):
    network = rail_and_road(1e-9, horizon)
    data, solution = pose(network).network, phflow.solve(network)._solution

    def violation():
        found = check_over_time(data, solution) if horizon else check_static(data, solution, convex=True)
        return found.violation

    assert violation() < 1e-7
    solution.values["flow"] = changed_values(solution.values["flow"], lambda x: x * np.array([1, 0]))
    assert violation() > 0.1


def test_a_number_in_place_of_a_mapping_is_refused():
    with pytest.raises(phflow.InputError, match="capacity must map the id of each edge to its value"):
        rail_and_road(1).add_commodity("third", capacity=3)


def grid_over_time(side, commodities, hours):
    draw, network = random.Random(1), phflow.Network(horizon=hours)

    def hourly(least, most):
        values = [draw.randint(least, most) for _ in range(hours)]
        return {"times": range(hours), "values": values, "interpolation": "step"}

    for v in range(side * side):
        network.add_node(v, reservoir={"capacity": 20} if v % 5 == 0 else None)
    for v in range(side * side):
        for w in [v + 1] * (v % side < side - 1) + [v + side] * (v < side * (side - 1)):
            for tail, head in ((v, w), (w, v)):
                network.add_edge(tail, head, cost=draw.randint(1, 5), capacity=draw.randint(5, 15))
    for k in range(commodities):
        sink, source = draw.sample(range(side * side), 2)
        network.add_commodity(
            k, {sink: hourly(-4, 0)}, input={source: {"cost": hourly(1, 20), "capacity": 8}}
        )
    return network


def test_the_interior_point_method_agrees_with_the_simplex_method(capsys):
    network = grid_over_time(4, 3, 24)
    by_default = phflow.solve(network, unmet=100, tee=True)
    assert "ipm" in capsys.readouterr().out.lower()
    by_simplex = phflow.solve(network, unmet=100, tee=True, solver_options={"solver": "simplex"})
    assert "ipm" not in capsys.readouterr().out.lower()
    assert (by_default.status, by_default.objective) == ("optimal", pytest.approx(by_simplex.objective))


def test_a_basis_is_read_after_the_interior_point_method_without_presolve():
    network, options = grid_over_time(3, 2, 6), {"solver": "ipm", "presolve": "off"}
    found = phflow.solve(network, unmet=100, engine="arrays", solver_options=options)
    assert found.objective == pytest.approx(phflow.solve(network, unmet=100).objective)
