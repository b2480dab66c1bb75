"""Each way to reach Ipopt gives the same optimum and prices of the same sign."""

import itertools
import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest
from conftest import require
from test_nonlinear import assert_prices_are_slopes

import phflow
from phflow.solvers import ipopt


@pytest.fixture(params=["casadi", "cyipopt", "ipopt"])
def route(request):
    if request.param == "cyipopt":
        require(find_spec("cyipopt"), "cyipopt")
    if request.param == "ipopt":
        require(shutil.which("ipopt"), "the ipopt executable")
    return request.param


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("paper", 10),
        ("negative_total", -7),
        ("large_numbers", 6e15),
        ("leaking_pipe", 20),
        ("rising_price_congested", 59 / 3),
    ],
)
def test_optima(route, name, optimum):
    result = phflow.solve(phflow.example(name), "direct", solver=route)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum))
    assert route in result.solver


@pytest.mark.parametrize("gain", [1.0, lambda x: 1 - x / 12], ids=["lossless", "A(x)"])
def test_prices(route, gain):
    assert_prices_are_slopes("direct", gain, solver=route)


def test_prices_of_the_squared_functional(route):
    assert phflow.solve(
        phflow.example("parallel_edges"), "direct", solver=route
    ).prices.tolist() == pytest.approx([5, 0])


def test_what_is_present_is_used(monkeypatch):
    for executable, package, chosen in [
        ("ipopt", True, "ipopt"),
        (None, True, "cyipopt"),
        (None, None, "casadi"),
    ]:
        monkeypatch.setattr(ipopt.shutil, "which", lambda _, found=executable: found)
        monkeypatch.setattr(ipopt, "find_spec", lambda _, found=package: found)
        assert ipopt.default_route() == chosen


USES = {
    "highs": "assert phflow.solve(net).objective == 10",
    "lemon": "assert phflow.solve(net, engine='arrays').solver == 'lemon'",
    "ipopt": "assert phflow.solve(net, 'direct', solver='casadi').status == 'optimal'",
}
ORTOOLS = (
    "from ortools.graph.python.min_cost_flow import SimpleMinCostFlow as F; assert F().solve() == F.OPTIMAL"
)


@pytest.mark.parametrize(("place", "order"), list(enumerate(itertools.permutations(USES))))
def test_the_solver_libraries_load_together_in_any_order(place, order):
    steps = [USES[name] for name in order]
    if find_spec("ortools"):  # it cannot be installed beside the oldest numpy
        steps.insert(place % 4, ORTOOLS)
    run = subprocess.run(
        [sys.executable, "-c", "\n".join(["import phflow; net = phflow.example()", *steps])],
        capture_output=True,
        text=True,
    )
    assert (run.returncode, run.stderr) == (0, "")
