"""Time limits and Ctrl-C. Nothing is timed: endless work must end, and the benchmarks say how soon."""

import _thread
import contextlib
import signal
import threading
import time

import casadi
import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import ferry_and_bridge, pyomos_highs, waterworks
from families import random_network, with_hard_choice

import phflow
from phflow.deadline import Deadline, TimeLimitExceeded, deadline_in_force, with_deadline
from phflow.formulations import phs, phs_over_time
from phflow.solvers import highs, ipopt, lemon
from phflow.solving.refinement import proving


@pytest.fixture(autouse=True)
def ctrl_c_as_in_a_terminal():
    """A test run in the background may have been told to ignore it."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets Ctrl-C")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def time_is_up(monkeypatch):
    """Returns a function that sets the clock an hour ahead."""
    clock, ahead = time.perf_counter, []
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 3600 * len(ahead))
    return lambda: ahead.append(True)


def overrunning(function, time_is_up):
    return lambda *given: (time_is_up(), function(*given))[1]


def test_a_search_that_is_stopped_gives_its_best_answer_with_a_bound():
    model = with_hard_choice(phflow.build(ferry_and_bridge()))
    with pytest.warns(phflow.LimitWarning, match="a limit of the solver's own; the answer is feasible"):
        result = phflow.solve(model, solver_options={"mip_max_nodes": 5})
    assert (result.status, result.objective, result.model_objective) == ("limit", 34, model.objective())
    assert 34 - 1e-6 <= result.bound < result.model_objective
    assert result.prices["a"] - result.prices["b"] == pytest.approx(6)


def test_a_search_that_is_broken_off_keeps_the_answer_that_it_had(monkeypatch):
    def overrun(solver, *_, **__):
        solver._highs.setOptionValue("mip_max_nodes", 5)
        solver._highs.run()
        raise TimeLimitExceeded

    run = highs.Highs._run
    monkeypatch.setattr(
        highs.Highs, "_run", lambda *given, **named: (overrun if named else run)(*given, **named)
    )
    with pytest.warns(phflow.LimitWarning, match="the time limit"):
        result = phflow.solve(with_hard_choice(phflow.build(ferry_and_bridge())), time_limit=500)
    assert (result.status, result.flow.sum()) == ("limit", 9)


def test_building_a_model_ends_quietly(monkeypatch, time_is_up, caplog):
    monkeypatch.setattr(phs, "_add_dynamics", overrunning(phs._add_dynamics, time_is_up))
    with pytest.warns(phflow.LimitWarning, match="the flow is feasible"):
        assert phflow.solve(ferry_and_bridge(), "direct", time_limit=500).flow.sum() == 9
    assert not caplog.messages


def test_over_time_the_last_grid_is_kept(monkeypatch):
    monkeypatch.setattr(Deadline, "passed", False)

    def overrun(*_):
        raise TimeLimitExceeded

    monkeypatch.setattr(proving._Prover, "slack", overrun)
    with pytest.warns(phflow.LimitWarning, match="the time limit"):
        assert phflow.solve(phflow.example("rising_price_congested"), time_limit=500).objective > 19


def test_without_a_first_grid_there_is_no_answer(monkeypatch, time_is_up, caplog):
    monkeypatch.setattr(phs_over_time, "_add_states", overrunning(phs_over_time._add_states, time_is_up))
    with pytest.raises(phflow.SolverError, match="time limit passed before any feasible answer"):
        phflow.solve(waterworks(), "direct", time_limit=500)
    assert not caplog.messages


def test_a_deadline_raises_only_where_it_is_looked_at_and_only_while_it_is_in_force(time_is_up):
    with deadline_in_force(Deadline(500)):
        assert list(with_deadline(range(3))) == [0, 1, 2]
        time_is_up()
        with pytest.raises(TimeLimitExceeded):
            list(with_deadline(range(3)))
    assert list(with_deadline(range(3))) == [0, 1, 2]


def test_lemon_in_a_process_of_its_own(monkeypatch):
    network = random_network(600)
    optimum = phflow.solve(network).objective
    monkeypatch.setattr(lemon, "_QUICK", (0, 0))
    monkeypatch.setattr(lemon, "_LEAST_ARCS_PER_SECOND", 0.001)
    monkeypatch.setattr(lemon.lemon_call, "network_simplex", None)  # only the other process has it
    assert phflow.solve(network, time_limit=500).objective == optimum
    monkeypatch.setattr(lemon, "time_left", lambda: 0.0)
    with pytest.raises(phflow.SolverError, match="before any feasible answer"):
        phflow.solve(network, time_limit=500)


def test_ipopt_is_stopped_at_the_deadline_and_not_started_again(monkeypatch):
    runs, make = [], casadi.nlpsol

    def late(*arguments):
        monkeypatch.setattr(Deadline, "passed", True)
        runs.append(make(*arguments))
        return runs[-1]

    monkeypatch.setattr(casadi, "nlpsol", late)
    with pytest.warns(phflow.LimitWarning):
        phflow.solve(ferry_and_bridge({"congestion": pyo.exp}), "direct", time_limit=500)
    assert [run.stats()["return_status"] for run in runs] == ["User_Requested_Stop"]


def solver_threads_end():
    for thread in threading.enumerate():
        if thread.name == "phflow solver":
            thread.join()


def test_ctrl_c_stops_highs_and_the_model_can_be_solved_again(monkeypatch):
    model, run, started = with_hard_choice(phflow.build(ferry_and_bridge())), highspy.Highs.run, []

    def interrupted(solver):
        started.append(solver)
        _thread.interrupt_main()
        return run(solver)

    monkeypatch.setattr(highspy.Highs, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        phflow.solve(model)
    solver_threads_end()
    assert started[0].getModelStatus().name == "kInterrupt"
    monkeypatch.undo()
    model.take.fix(0)
    assert phflow.solve(model).status == "optimal"


def test_ctrl_c_stops_ipopt(monkeypatch):
    answers, run = [], ipopt._run_casadi

    def interrupted(*arguments):
        _thread.interrupt_main()
        while not arguments[-1]():  # until Ipopt is told to stop
            np.ones(10).sum()
        answers.append(run(*arguments)[0])

    monkeypatch.setattr(ipopt, "_run_casadi", interrupted)
    with pytest.raises(KeyboardInterrupt):
        phflow.solve(ferry_and_bridge({"congestion": pyo.exp}), "direct")
    solver_threads_end()
    assert answers == ["User_Requested_Stop"]


def test_a_solver_that_swallows_ctrl_c_does_not_hide_it(monkeypatch):
    solver = pyomos_highs()
    solve = type(solver).solve

    def swallowing(*arguments, **keywords):
        with contextlib.suppress(KeyboardInterrupt):
            _thread.interrupt_main()
            time.sleep(30)
        return solve(*arguments, **keywords)

    monkeypatch.setattr(type(solver), "solve", swallowing)
    with pytest.raises(KeyboardInterrupt):
        phflow.solve(ferry_and_bridge(), solver=solver)
