"""The solvers that Pyomo runs as programs of their own. A machine without one skips its tests."""

import shutil
import subprocess

import pyomo.environ as pyo
import pytest
import twins
from conftest import ferry_and_bridge, require, two_roads
from families import random_network, with_hard_choice
from pyomo.opt.solver import SystemCallSolver
from test_integers import depots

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


@pytest.mark.parametrize("seed", range(200, 206))
def test_random_edits(solver, seed):
    assert twins.outcome(seed, solver=pyo.SolverFactory(solver)) in (("optimal", ""), ("infeasible", ""))


def test_a_big_m_and_fixed_costs(solver):
    assert phflow.solve(depots(1e9, back=0), solver=solver).model_objective == 87
    model = phflow.build(ferry_and_bridge({"fixed_cost": 10}))
    pyo.SolverFactory(solver).solve(model)
    assert phflow.result_of(model).objective == 44


def test_direct_by_a_solver_that_takes_no_square(solver):
    for problem in (phflow.example(), phflow.build(phflow.example(), "phs")):
        assert phflow.solve(problem, "direct", solver=solver).objective == pytest.approx(10)


@pytest.mark.parametrize(
    ("name", "options"), [("cbc", {"maxNodes": 5}), ("cbc", {"ratioGap": 0.99}), ("glpk", {"mipgap": 0.99})]
)
def test_a_search_that_ends_early_gives_its_best_answer_with_a_bound(name, options):
    model = with_hard_choice(phflow.build(ferry_and_bridge()))
    with pytest.warns(phflow.LimitWarning):
        result = phflow.solve(model, solver=installed(name), solver_options=options)
    assert (result.status, result.objective) == ("limit", 34)
    assert 34 - 1e-4 <= result.bound < result.model_objective


def test_the_ipopt_executable_as_an_object_and_on_its_own(capfd):
    ipopt = pyo.SolverFactory(installed("ipopt"))
    model = phflow.build(ferry_and_bridge({"congestion": {"coefficient": 1, "power": 2}}), "phs")
    assert phflow.solve(model, solver=ipopt, tee=True).objective == pytest.approx(50)
    assert "Number of Iterations" in capfd.readouterr().out
    assert not ipopt.options
    ipopt.solve(model)
    assert phflow.result_of(model).status == "optimal"
    assert phflow.solve(phflow.example("large_numbers"), solver="ipopt").objective == pytest.approx(6e15)
