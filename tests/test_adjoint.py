"""Algorithm 1, and its gradient against finite differences."""

import itertools
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import network_of
from families import random_network
from scipy import sparse

import phflow
from phflow.discretization.mesh import Mesh, even_mesh, mesh_for
from phflow.discretization.schemes import SCHEMES
from phflow.formulations.formulate import formulate
from phflow.methods.adjoint import projection_model
from phflow.methods.adjoint.over_time import NetworkControl
from phflow.methods.adjoint.static import InitialFlowControl
from phflow.methods.adjoint.system import SystemControl
from phflow.methods.task import Options
from phflow.program.samples import Samples
from phflow.systems.integration import Integrator, LinearDynamics, Path
from phflow.systems.structure import incidence, skew


def differences(function, point, entries):
    steps = 1e-5 * np.eye(len(point))
    return [(function(point + steps[k]) - function(point - steps[k])) / 2e-5 for k in entries]


def assert_gradient_is_right(problem, y, entries):
    numeric = differences(lambda at: problem.forward(at).cost, y, entries)
    assert problem.backward(problem.forward(y))[entries] == pytest.approx(numeric, rel=1e-6, abs=1e-8)
    assert np.abs(numeric).max() > 1e-3


def test_one_full_step_leads_from_the_figures_flow_to_the_optimum():
    seen = []
    result = phflow.solve(phflow.example(), "adjoint", start=[4, 2, 3, 2, 0, 1, 0], callback=seen.append)
    history = result.history[["cost", "gap", "step"]].to_numpy()
    assert history == pytest.approx(np.array([[20, 0.5, 1], [10, 0, 0]]), abs=1e-9)
    assert [iterate.flow["1->4"] for iterate in seen] == pytest.approx([2, 0], abs=1e-9)


def test_each_phase_of_an_iteration_is_timed(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: float(next(ticks)))
    first = phflow.solve(phflow.example(), "adjoint", start=[4, 2, 3, 2, 0, 1, 0]).history.iloc[0]
    assert (first[["seconds_state", "seconds_adjoint", "seconds_projection"]] >= 1).all()


def test_the_projection_model_is_built_once(monkeypatch):
    built, original = [], projection_model.projection_model
    monkeypatch.setattr(
        projection_model, "projection_model", lambda matrix: built.append(matrix) or original(matrix)
    )
    result = phflow.solve(phflow.example("two_congested_roads"), "adjoint")
    assert result.iterations > 5
    assert len(built) == 1


@pytest.mark.parametrize("scheme", SCHEMES)
def test_static_gradient(scheme):
    network = random_network(80, power=3)._network_data
    problem = InitialFlowControl(network, Options(scheme=scheme, elements=3, horizon=2.0), convex=True)
    w = network.edges.capacity / 7
    numeric = [
        (problem.forward(w + 1e-3 * e).cost - problem.forward(w - 1e-3 * e).cost) / 2e-3
        for e in np.eye(80)[:15]
    ]
    assert problem.backward(problem.forward(w))[:15] == pytest.approx(numeric, rel=1e-6)


@pytest.mark.parametrize("edges", [16, 80], ids=["dense", "sparse"])
@pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
def test_gradient_without_feedback_where_nothing_is_stationary(scheme, edges):
    """Here the sign of Jᵀ in the adjoint equation matters."""
    j = skew(incidence(random_network(edges)._network_data)).tocsr()
    mesh = Mesh(np.array([0, 0.3, 0.4, 1.0]))
    integrator = Integrator(LinearDynamics(j, sparse.csr_array((j.shape[0], 0))), mesh, scheme)
    weights, none = mesh.weights(scheme), np.empty((3 * len(scheme.points), 0))
    c, start = np.random.default_rng(1).normal(size=(2, j.shape[0]))
    path = integrator.forward(start, none)
    assert np.abs(path.at_ends[-1] - start).max() > 0.5
    slopes = Path(0 * path.at_ends, np.outer(2 * weights * (path.at_points @ c), c))
    numeric = differences(
        lambda z: weights @ (integrator.forward(z, none).at_points @ c) ** 2, start, range(12)
    )
    assert integrator.backward(path, none, slopes)[0][:12] == pytest.approx(numeric, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
def test_gradient_with_transit_leak_gain_and_a_pipe(scheme):
    quadratic = {"coefficient": 0.5, "power": 2}
    network = network_of(
        {
            "a": {"reservoir": {"initial": 9, "cost": 1}},
            "b": {"reservoir": {"leak": 0.4, "cost": 2, "capacitance": 3}},
        },
        (
            "a",
            "b",
            {"transit": 0.5, "cost": lambda t: 1 + t, "gain": lambda x: 1 - x / 9, "congestion": quadratic},
        ),
        (
            "a",
            "b",
            {"inertia": 2, "friction": 0.3, "lower": -np.inf, "congestion": quadratic, "pump": {"cost": 1}},
        ),
        horizon=2,
    )._network_data
    problem = NetworkControl(Samples(formulate(network), mesh_for(network, 0.5), scheme), convex=False)
    y = np.random.default_rng(0).uniform(0.5, 1, problem.count)
    assert_gradient_is_right(problem, y, problem.controls[: 3 * len(scheme.points)].ravel())


@pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
def test_gradient_with_a_non_quadratic_hamiltonian_and_state_dependent_matrices(scheme, bent_pendulum):
    problem = phflow.ControlProblem(
        bent_pendulum, [1, 0], 2, lambda z, u, t: z @ z + t * u[0] ** 2, final_cost=lambda z: pyo.exp(z[0])
    )
    control = SystemControl(problem, even_mesh(2, 6), scheme)
    assert_gradient_is_right(
        control, np.random.default_rng(0).normal(size=control.count), control.controls.ravel()
    )
