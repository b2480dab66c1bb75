"""The general port-Hamiltonian system."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import network_of
from scipy import sparse

import phflow
from phflow.discretization.schemes import SCHEMES

ROTATION = [[0, 1], [-1, 0]]
PHS = ("direct", "adjoint")


def quadratic(z):
    return z @ z / 2


def pendulum(**arguments):
    return phflow.System(lambda z: 1 - pyo.cos(z[0]) + z[1] ** 2 / 2, ROTATION, **arguments)


def test_a_lossless_pendulum_keeps_its_energy_over_1000_steps():
    run = phflow.simulate(pendulum(), [2.5, 0], 100, steps=1000)
    assert np.ptp(run.energy.stored) < 1e-10
    assert run.state["z0"].min() == pytest.approx(-2.5, abs=1e-2)
    assert np.ptp(phflow.simulate(pendulum(), [2.5, 0], 200, steps=200).energy.stored) < 1e-10


@pytest.mark.parametrize("scheme", ["midpoint", "legendre2", "legendre3"])
def test_legendre_schemes_keep_a_quadratic_energy(scheme):
    energy = phflow.simulate(phflow.System(quadratic, ROTATION), [1, 0], 100, scheme=scheme).energy
    assert np.ptp(energy.stored) < 1e-10


def test_the_change_in_energy_is_supplied_less_dissipated(bent_pendulum):
    run = phflow.simulate(bent_pendulum, {"angle": 1}, 20, input=lambda t: 0.2 * math.sin(t))
    stored, supplied, dissipated = run.energy.to_numpy().T
    assert stored - stored[0] == pytest.approx(supplied - dissipated, abs=1e-10)
    assert dissipated[-1] > 0.1
    assert np.trapezoid(run.output.torque * 0.2 * np.sin(run.state.index), run.state.index) == pytest.approx(
        supplied[-1], abs=1e-3
    )


@pytest.mark.parametrize("scheme", ["discrete-gradient", *SCHEMES])
def test_order_of_convergence(scheme):
    order = SCHEMES[scheme].order if scheme in SCHEMES else 2
    runs = (
        phflow.simulate(
            phflow.System(quadratic, ROTATION), [1, 0], 1, steps=n * (16 if order < 3 else 1), scheme=scheme
        )
        for n in (4, 8)
    )
    coarse, fine = (np.linalg.norm(run.state.iloc[-1] - [math.cos(1), -math.sin(1)]) for run in runs)
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"J": [[0, 1], [1, 0]]}, r"skew-symmetric, but J\[0, 1\] is 1"),
        ({"J": lambda z: [[0, z[0]], [-z[1], 0]], "states": 2}, "skew-symmetric, but at z"),
        ({"J": ROTATION, "R": [[1, 2], [2, 1]]}, "semidefinite, but it has the eigenvalue -1"),
        ({"J": ROTATION, "R": [[1, 1], [0, 1]]}, "R must be symmetric"),
        ({"J": ROTATION, "B": [[1]]}, "B must be 2 by 1"),
        ({"J": lambda z: ROTATION}, "give states"),
    ],
)
def test_the_structure_is_checked(arguments, message):
    with pytest.raises(phflow.InputError, match=message):
        phflow.System(quadratic, **arguments)


def test_r_is_checked_along_the_trajectory_too():
    system = phflow.System(quadratic, ROTATION, lambda z: {(0, 0): z[0] / 10})
    with pytest.raises(phflow.InputError, match="semidefinite"):
        phflow.simulate(system, [1, 0], 4, steps=40)


def test_a_large_sparse_chain():
    j = sparse.diags_array([np.ones(199), -np.ones(199)], offsets=[1, -1])
    run = phflow.simulate(phflow.System(quadratic, j), np.eye(200)[100], 1, steps=10, scheme="legendre3")
    assert run.state["z100"].iloc[-1] == pytest.approx(0.2238907791)  # Bessel's J₀(2)


@pytest.mark.parametrize("method", PHS)
def test_a_linear_quadratic_regulator(method):
    system = phflow.System(quadratic, [[0]], B=[[1]])
    result = phflow.solve(
        phflow.ControlProblem(system, [1], 2, lambda z, u, t: z[0] ** 2 + u[0] ** 2), method
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(math.tanh(2), rel=1e-6))
    assert result.at(1)["z0"] == pytest.approx(math.cosh(1) / math.cosh(2), rel=1e-3)


@pytest.mark.parametrize(
    "extras",
    [
        {},
        {"final": [0, 0]},
        {"bounds": {"torque": (-0.3, 0.3), "momentum": (-0.6, None)}, "final_cost": lambda z: z @ z},
    ],
    ids=["free", "final state", "bounds"],
)
def test_direct_and_adjoint_agree_on_a_nonlinear_system(bent_pendulum, extras):
    problem = phflow.ControlProblem(bent_pendulum, [1, 0], 3, lambda z, u, t: z @ z + u[0] ** 2, **extras)
    direct, adjoint = phflow.compare(problem, PHS, tolerance=1e-5, engine="arrays").values()
    assert direct.status == adjoint.status == "locally optimal"
    assert direct.objective == pytest.approx(adjoint.objective, rel=1e-5)
    replayed = phflow.simulate(bent_pendulum, [1, 0], 3, input=lambda t: adjoint.at(t)["torque"], steps=300)
    assert replayed.state.iloc[-1].tolist() == pytest.approx(direct.state.iloc[-1].tolist(), abs=5e-3)
    with pytest.raises(phflow.InputError, match="'lp' cannot represent a general system"):
        phflow.solve(problem, "lp")


@pytest.mark.parametrize("method", PHS)
def test_an_unreachable_final_state(method):
    system = phflow.System(quadratic, [[0]], B=[[1]])
    problem = phflow.ControlProblem(
        system, [0], 1, lambda z, u, t: u[0] ** 2, final=[2], bounds={"u0": (0, 1)}
    )
    with pytest.raises(phflow.InfeasibleError):
        phflow.solve(problem, method)


def test_a_system_on_a_block_with_the_users_constraint():
    model = pyo.ConcreteModel()
    model.plant = pyo.Block()
    problem = phflow.ControlProblem(
        phflow.System(quadratic, [[0]], B=[[1]]), [0], 2, lambda z, u, t: u[0] ** 2
    )
    phflow.build(problem, block=model.plant, elements=4)
    model.waypoint = pyo.Constraint(expr=model.plant.state["z0", 1] == 3)
    assert phflow.solve(model).objective == pytest.approx(9)


def test_the_papers_system_is_stationary_under_its_feedback():
    system = phflow.System.from_network(phflow.example())
    start = {f"flow[{edge}]": x for edge, x in phflow.solve(phflow.example()).flow.items()}
    held = phflow.simulate(system, start, 1, steps=5, input=[-4, 1, 1, 1, 1])
    assert np.ptp(held.state.to_numpy(), axis=0).max() < 1e-10
    assert phflow.simulate(system, start, 0.1, steps=5).state["rho[1]"].iloc[-1] > 0.3  # ρ rises with outflow


def test_a_network_with_pipes_simulates_as_it_solves():
    network = network_of(
        {
            "a": {"reservoir": {"initial": 6, "capacitance": 2}},
            "b": {"reservoir": {"initial": 1, "leak": 0.3}},
        },
        ("a", "b", {"inertia": 1.5, "friction": 0.4, "lower": -math.inf}),
        ("a", "b", {"friction": 5, "lower": -math.inf}),
        horizon=3,
    )
    run = phflow.simulate(phflow.System.from_network(network), [6, 1, 0], 3, steps=60, scheme="legendre3")
    solved = phflow.solve(network, "direct")
    assert run.state.iloc[-1, :2].tolist() == pytest.approx(solved.stock.iloc[-1].tolist(), rel=1e-5)
    assert run.energy.dissipated.iloc[-1] == pytest.approx(solved.energy_balance["dissipated"], rel=1e-4)


def test_two_interconnected_lossless_systems_keep_their_total_energy():
    first = pendulum(B=lambda z: [[0], [pyo.cos(z[0])]], inputs=["hinge"])
    second = phflow.System(lambda z: z[0] ** 4 + z[1] ** 2, ROTATION, B=np.eye(2), inputs=["hinge", "spare"])
    joined = phflow.interconnect({"a": first, "b": second}, [("a.hinge", "b.hinge")])
    run = phflow.simulate(joined, {"a.z0": 1}, 50)
    assert joined.inputs == ("b.spare",)
    assert run.energy.stored.tolist() == pytest.approx([1 - math.cos(1)] * 1001, abs=1e-10)
    assert (run.state["b.z0"] ** 4 + run.state["b.z1"] ** 2).max() > 0.02


@pytest.mark.parametrize(
    ("joins", "message"),
    [
        ([("a.u0", "b.u9")], "unknown port 'b.u9'"),
        ([("a.u0", "b.u0"), ("a.u1", "b.u0")], "'b.u0' is joined twice"),
        ([("a.both", "b.u0")], "'a.both' has size 2 but 'b.u0' has size 1"),
    ],
)
def test_bad_joins(joins, message):
    system = phflow.System(quadratic, ROTATION, B=np.eye(2), ports={"both": ["u0", "u1"]})
    with pytest.raises(phflow.InputError, match=message):
        phflow.interconnect({"a": system, "b": system}, joins)
