import csv
import json
import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import phflow
from phflow.cli.run import main
from phflow.solvers import ipopt

ROOT = Path(__file__).parent.parent
SHARED = Path(os.environ.get("PHFLOW_SHARED", ROOT.parent / "shared"))
THREE = ("lp", "direct", "adjoint")
ROUNDING = 1e-12  # room for another processor's last bits, where a bound may be met with equality
sys.path += [str(ROOT / "benchmarks"), str(ROOT / "models")]

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def shared(path):
    if not (SHARED / path).exists():
        pytest.skip(f"the public file {path} is not in {SHARED.name}/ beside the checkout")
    return SHARED / path


def require(present, what):
    """Skips a test whose program this machine lacks. In CI that is a failure: .ci/run installs them all."""
    if not present and os.environ.get("CI"):
        pytest.fail(f"{what} is missing, though .ci/run installs it")
    if not present:
        pytest.skip(f"{what} is not installed; .ci/run installs it")


def expected(folder, kind, most_edges=None):
    """The reference rows of one kind, as test parameters."""
    table = SHARED / folder / "expected.csv"
    if not table.exists():
        return [
            pytest.param(
                None, marks=pytest.mark.skip(reason=f"{folder}/expected.csv is not beside the checkout")
            )
        ]
    with table.open(newline="") as stream:
        rows = [row for row in csv.DictReader(stream) if row["kind"] == kind and row["status"] != "malformed"]
    small = [row for row in rows if most_edges is None or int(row["edges"]) <= most_edges]
    return [
        pytest.param(row | {"path": table.parent / row["file"]}, id=Path(row["file"]).name) for row in small
    ]


def assert_solves(row, network, method, accuracy=1e-6, **options):
    if row["status"] == "optimal":
        result = phflow.solve(network, method, **options)
        assert result.status == "optimal"
        assert result.objective == pytest.approx(float(row["objective"]), rel=accuracy, abs=1e-9)
    else:
        with pytest.raises(
            {"infeasible": phflow.InfeasibleError, "unbounded": phflow.UnboundedError}[row["status"]]
        ):
            phflow.solve(network, method, **options)


def network_of(supplies, *edges, **settings):
    """Supplies by node (a number, or the node's data) and edges as (tail, head, data)."""
    network = phflow.Network(**settings)
    for node, data in supplies.items():
        network.add_node(node, **data if isinstance(data, dict) else {"supply": data})
    for tail, head, data in edges:
        network.add_edge(tail, head, **data)
    return network


def two_roads(amount, first, second, arriving=None):
    return network_of({"a": amount, "b": -(arriving or amount)}, ("a", "b", first), ("a", "b", second))


@pytest.fixture(autouse=True)
def ipopt_as_after_pip_install(monkeypatch, request):
    """Whatever else this machine has, tests use the Ipopt that every user has."""
    if "test_ipopt_routes" not in request.node.nodeid:
        monkeypatch.setattr(ipopt, "default_route", lambda: "casadi")


@pytest.fixture
def cli(capfd):
    """Runs the command line; returns its exit status, its output (parsed, with --json) and its errors."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capfd.readouterr()
        return status, json.loads(out) if "--json" in arguments else out, err

    return run


@pytest.fixture
def file(tmp_path):
    def write(content, name="network.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def bent_pendulum():
    """H is not quadratic, and J and B depend on the state."""
    import pyomo.environ as pyo

    return phflow.System(
        lambda z: 1 - pyo.cos(z[0]) + z[1] ** 2 / 2 + z[1] ** 4 / 12,
        J=lambda z: [[0, 1 + 0.3 * z[0] ** 2], [-1 - 0.3 * z[0] ** 2, 0]],
        R=[[0, 0], [0, 0.1]],
        B=lambda z: [[0], [1 + 0.5 * pyo.sin(z[0])]],
        states=["angle", "momentum"],
        inputs=["torque"],
    )


def by_hour(*values):
    return {"times": range(len(values)), "values": values, "interpolation": "step"}


def ferry_and_bridge(ferry=(), bridge=(), amount=9):
    """As it stands, 5 take the ferry at 2 and 4 the bridge at 6: that costs 34."""
    first, second = {"id": "ferry", "cost": 2, "capacity": 5}, {"id": "bridge", "cost": 6}
    return two_roads(amount, first | dict(ferry), second | dict(bridge))


# As the ferry, it is best at a flow of 3, where the whole costs 9 + 36.
JAMMED = {"cost": 0, "capacity": None, "congestion": {"coefficient": 1, "power": 2}}


def waterworks(**tank):
    """A town draws 2 an hour. The well gives up to 3 an hour, at 4, 1 and 6; the tank holds 4."""
    nodes = {
        "well": {"input": {"cost": by_hour(4, 1, 6)}},
        "tank": {"supply": -2, "reservoir": {"capacity": 4, **tank}},
    }
    return network_of(nodes, ("well", "tank", {"id": "main", "capacity": 3}), horizon=3)


def pyomos_highs():
    import pyomo.environ as pyo

    return pyo.SolverFactory("highs" if "highs" in pyo.SolverFactory else "appsi_highs")
