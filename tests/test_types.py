"""What an editor or a type checker can tell a user."""

import inspect
import subprocess
import sys

import pytest
from conftest import ROOT
from surface import objects, public_names

import phflow

SCRIPT = """
from typing import assert_type

import pandas as pd
from matplotlib.axes import Axes

import phflow

tank: phflow.ReservoirData = {"initial": 5, "leak": 0.1}
net = phflow.Network(horizon=2)
net.add_node("a", lambda t: t, reservoir=tank, input={"capacity": 3, "cost": pd.Series([1.0])})
net.add_edge("a", "b", cost={"times": [0, 1], "values": [1, 2]}, congestion={"coefficient": 1, "power": 2})
result = phflow.solve(net, "adjoint", tolerance=0.01, callback=lambda row: print(row.cost))
assert_type(result, phflow.Result)
assert_type(phflow.solve(phflow.build(net, "phs")), phflow.Result)
assert_type(phflow.solve(net, start={"a->b": 1}).flow, "pd.Series[float] | pd.DataFrame")
assert_type(result.at(1).stock, "pd.Series[float]")
assert_type(result.at([1, 2]).stock, pd.DataFrame)
assert_type(result.plot(), Axes)
assert_type(phflow.compare(net)["lp"], phflow.Result)
system = phflow.System(lambda z: z @ z / 2, [[0, 1], [-1, 0]], B=[[0], [1]])
problem = phflow.ControlProblem(system, [1, 0], 1, lambda z, u, t: u @ u, final={"z0": 0})
assert_type(phflow.solve(problem).state, pd.DataFrame)
assert_type(phflow.compare(problem)["direct"].objective, float)

# Each of these mistakes must be noticed: an ignore that is not needed is an error too.
net.add_edge("a", "b", capasity=3)  # type: ignore[call-arg]
net.add_node("b", reservoir={"inital": 3})  # type: ignore[arg-type]
net.add_node("b", input={"cost": "dear"})  # type: ignore[arg-type]
phflow.solve(net, tolerence=0.1)  # type: ignore[call-overload]
result.flows  # type: ignore[attr-defined]
phflow.slove  # type: ignore[attr-defined]
"""


def test_a_type_checker_follows_a_users_script(file):
    pytest.importorskip("mypy")
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", file(SCRIPT, "script.py")]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_nothing_public_returns_any():
    members = {name: getattr(phflow, name) for name in phflow.__all__}
    for kind, thing in objects().items():
        members |= {f"{kind}.{name}": getattr(type(thing), name, None) for name in public_names(thing)}
    functions = {name: getattr(member, "fget", member) for name, member in members.items()}
    returned = {
        name: inspect.signature(function).return_annotation
        for name, function in functions.items()
        if inspect.isroutine(function) and function.__module__.startswith("phflow")
    }
    assert len(returned) > 60
    assert [name for name, kind in returned.items() if kind in ("Any", inspect.Signature.empty)] == []
