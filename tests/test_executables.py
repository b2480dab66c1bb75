"""The solvers that Pyomo runs as programs of their own. A machine without one skips its tests."""

import shutil
import subprocess

import pyomo.environ as pyo
import pytest
from conftest import require, two_roads
from families import random_network
from pyomo.opt.solver import SystemCallSolver

import phflow

PROGRAMS = {"cbc": "cbc", "glpk": "glpsol", "ipopt": "ipopt"}


def installed(solver):
    require(shutil.which(PROGRAMS[solver]), f"the {PROGRAMS[solver]} executable")
    return solver


@pytest.fixture(params=["cbc", "glpk"])
def solver(request):
    return installed(request.param)


@pytest.mark.parametrize("method", ["lp", "adjoint"])
@pytest.mark.parametrize(
    ("name", "optimum"),
    [("paper", 10), ("negative_total", -7), ("large_numbers", 6e15), ("leaking_pipe", 20)],
)
def test_optima(solver, method, name, optimum):
    result = phflow.solve(phflow.example(name), method, solver=solver)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum))
    assert (result.solver, result.engine) == (solver, "pyomo")


@pytest.mark.parametrize("method", ["lp", "adjoint"])
def test_prices_have_the_same_sign_as_with_highs(solver, method):
    """The cheap road is full, so one more unit from a to b costs 5."""
    prices = phflow.solve(phflow.example("parallel_edges"), method, solver=solver).prices
    assert prices["a"] - prices["b"] == pytest.approx(5)


def test_a_network_beyond_classroom_size(solver):
    network = random_network(800)
    result = phflow.solve(network, solver=solver)
    assert (result.status, result.solver) == ("optimal", solver)
    assert result.objective == pytest.approx(phflow.solve(network, solver="lemon").objective, rel=1e-9)


def test_a_flow_over_time(solver):
    result = phflow.solve(phflow.example("production_plan"), solver=solver)
    assert (result.status, result.objective) == ("optimal", pytest.approx(78500))


def test_infeasible_and_unbounded(solver):
    with pytest.raises(phflow.InfeasibleError, match="'south' is short by 2"):
        phflow.solve(phflow.example("bottleneck"), solver=solver)
    network = two_roads(1, {"cost": 1}, {"cost": 2})
    network.add_edge("b", "a", cost=-3)
    with pytest.raises(phflow.UnboundedError):
        phflow.solve(network, solver=solver)


def test_an_edited_model_and_the_price_of_its_constraint(solver):
    """Each unit that leaves the first road pays 5 instead of 1."""
    model = phflow.build(two_roads(7, {"cost": 1}, {"cost": 5}), "mcnf")
    first, _ = model.edges
    model.quota = pyo.Constraint(expr=model.flow[first] <= 3)
    assert phflow.solve(model, solver=solver).objective == pytest.approx(23)
    assert model.dual[model.quota] == pytest.approx(-4)


@pytest.mark.parametrize(("name", "formulation"), [("cbc", "mcnf"), ("glpk", "mcnf"), ("ipopt", "phs")])
def test_the_user_runs_the_program_on_our_model(name, formulation):
    model = phflow.build(phflow.example(), formulation)
    pyo.SolverFactory(installed(name)).solve(model)
    assert model.total_cost() == pytest.approx(10, rel=1e-5)


def test_a_program_that_overruns_the_time_limit_is_a_limit_and_no_crash(solver, monkeypatch):
    def overrun(self, command):
        raise subprocess.TimeoutExpired(command.cmd, 600)

    monkeypatch.setattr(SystemCallSolver, "_execute_command", overrun)
    with pytest.warns(phflow.LimitWarning, match="time or iteration limit"):
        result = phflow.solve(phflow.example(), solver=solver, time_limit=600)
    assert result.status == "limit"
    assert result.violation == pytest.approx(0, abs=1e-9)
