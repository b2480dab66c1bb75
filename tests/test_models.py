"""The Pyomo models: their documented equations, and the user's edits."""

import io
import pickle

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import THREE, network_of, two_roads
from families import random_network
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.repn import generate_standard_repn

import phflow
from phflow.discretization.schemes import SCHEMES
from phflow.symbolic import pyomo_shortcuts


def coefficients(constraint):
    terms = generate_standard_repn(constraint.body)
    return {variable.name: c for variable, c in zip(terms.linear_vars, terms.linear_coefs, strict=True) if c}


def worst_residual(model):
    rows = model.component_data_objects(pyo.Constraint, active=True)
    return max(max(-row.lslack(), -row.uslack()) for row in rows)


def control(model):
    return model.initial_flow if hasattr(model, "initial_flow") else model.flow


def test_mcnf_reads_like_the_formulation():
    model = phflow.build(phflow.example())
    assert isinstance(model, pyo.ConcreteModel)
    assert str(model.balance["4"].expr) == "flow[4->5] - flow[1->4] - flow[3->4]  ==  supply['4']"
    assert model.flow["1->2"].bounds == (0, 4)
    assert model.flow["1->2"].value is None
    model.pprint(text := io.StringIO())
    assert "cost[1->2]*flow[1->2]" in text.getvalue()


def test_phs_holds_the_papers_equations_with_their_signs():
    model = phflow.build(phflow.example(), "phs", elements=4, horizon=2)
    assert isinstance(model.t, ContinuousSet)
    assert isinstance(model.flow_rate, DerivativeVar)
    assert list(model.t) == [0, 0.5, 1, 1.5, 2]
    assert coefficients(model.flow_dynamics["1->2", 1]) == {
        "flow_rate[1->2,1.0]": 1,
        "rho['1',1.0]": 1,
        "rho['2',1.0]": -1,
    }
    assert coefficients(model.rho_dynamics["2", 1]) == {"rho_rate['2',1.0]": 1}
    model.flow["1->2", 1], model.flow["2->3", 1] = 4, 3
    assert model.feedback["2", 1]() == 1
    phflow.solve(model)
    assert model.objective() * model.cost_unit**2 == pytest.approx(2 * 10**2)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_full_model_holds_at_the_point_found_with_states_eliminated(scheme):
    network = random_network(80)
    model = phflow.build(network, "phs", scheme=scheme, elements=3)
    result = phflow.solve(model, "direct")
    assert result.objective == pytest.approx(phflow.solve(network).objective, rel=1e-9)
    assert worst_residual(model) < 1e-6
    assert [model.flow[edge, 1].value for edge in model.edges] == pytest.approx(
        result.flow.tolist(), abs=1e-4
    )


def own_solver(formulation):
    """The objective of "phs" is a square, which Pyomo's older interface to HiGHS does not take."""
    if formulation == "mcnf":
        return pyo.SolverFactory("appsi_highs")
    if "highs" not in pyo.SolverFactory:
        pytest.skip("this Pyomo cannot hand a quadratic objective to HiGHS")
    return pyo.SolverFactory("highs")


@pytest.mark.parametrize("formulation", ["mcnf", "phs"])
@pytest.mark.parametrize(("name", "optimum"), [("paper", 10), ("negative_total", -7)])
def test_the_users_own_solver(formulation, name, optimum):
    model = phflow.build(phflow.example(name), formulation)
    own_solver(formulation).solve(model)
    assert model.total_cost() == pytest.approx(optimum, rel=1e-5)


def test_a_negative_cost_ends_the_squaring_for_any_solver():
    model = phflow.build(phflow.example(), "phs")
    model.cost["3->1"] = -50
    own_solver("phs").solve(model)
    assert model.total_cost() == pytest.approx(-84)


@pytest.mark.parametrize("formulation", ["mcnf", "phs"])
def test_an_added_constraint_counts_or_is_refused_by_name(formulation):
    model = phflow.build(phflow.example(), formulation)
    model.quota = pyo.Constraint(expr=control(model)["1->2"] <= 3)
    result = phflow.solve(model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(11))
    assert result.gap < 1e-6
    assert control(model)["1->2"].value == pytest.approx(3)
    assert model.dual[model.quota] < 0
    for method in {*THREE, "simplex"} - {result.method}:
        with pytest.raises(phflow.InputError, match="cannot honour the edit of 'quota'"):
            phflow.solve(model, method)
    model.too_much = pyo.Constraint(expr=control(model)["1->4"] <= 0.5)
    with pytest.raises(phflow.InfeasibleError, match="too_much"):
        phflow.solve(model)


@pytest.mark.parametrize("method", [*THREE, "simplex"])
@pytest.mark.parametrize("formulation", ["mcnf", "phs"])
def test_costs_supplies_bounds_and_fixed_flows_count_for_every_method(formulation, method):
    model = phflow.build(phflow.example("parallel_edges"), formulation).clone()
    flow = control(model)
    model.cost["a->b#2"] = -2
    assert phflow.solve(model, method).objective == pytest.approx(-14)
    flow["a->b#2"].setub(6)
    assert phflow.solve(model, method).objective == pytest.approx(-11)
    flow["a->b"].fix(3)
    model.supply["a"], model.supply["b"] = 5, -5
    assert phflow.solve(model, method).objective == pytest.approx(-1)
    assert flow["a->b#2"].value == pytest.approx(2)


@pytest.mark.parametrize(
    ("edit", "name"),
    [
        (lambda model: model.flow["1->2", 1].setub(3), r"flow\[1->2,1"),
        (lambda model: model.flow["1->2", 1].fix(3), r"flow\[1->2,1"),
        (
            lambda model: model.add_component(
                "late", pyo.Constraint(model.t, rule=lambda m, t: m.flow["1->2", t] <= 3)
            ),
            "late",
        ),
    ],
)
def test_edits_to_states_reach_the_control(edit, name):
    model = phflow.build(phflow.example(), "phs")
    edit(model)
    assert phflow.solve(model).objective == pytest.approx(11)
    with pytest.raises(phflow.InputError, match=name):
        phflow.solve(model, "adjoint")


def test_a_changed_objective_a_dropped_balance_and_integers():
    model = phflow.build(phflow.example("parallel_edges"))
    model.objective.sense = pyo.maximize
    assert phflow.solve(model).objective == 35
    with pytest.raises(phflow.InputError, match="objective"):
        phflow.solve(model, "adjoint")
    model.objective.sense = pyo.minimize
    model.opened = pyo.Var(within=pyo.Binary)
    model.link = pyo.Constraint(expr=model.flow["a->b"] <= 4 * model.opened)
    model.objective.expr += 17 * model.opened
    assert phflow.solve(model).flow.tolist() == [0, 7]
    model.balance.deactivate()
    result = phflow.solve(model)
    assert (result.status, result.flow.tolist()) == ("optimal", [0, 0])
    assert result.prices.isna().all()


@pytest.mark.parametrize("formulation", ["mcnf", "phs"])
def test_two_networks_in_blocks_of_the_users_model(formulation):
    model = pyo.ConcreteModel()
    model.day = pyo.Block([1, 2])
    for day in model.day.values():
        phflow.build(phflow.example("parallel_edges"), formulation, block=day)
    model.shared = pyo.Constraint(expr=sum(control(day)["a->b"] for day in model.day.values()) <= 5)
    model.total = pyo.Objective(expr=2 * model.day[1].total_cost + model.day[2].total_cost)
    with pytest.raises(phflow.InputError, match="several networks"):
        phflow.solve(model)
    assert phflow.solve(model.day[2]).flow.tolist() == pytest.approx([1, 6])
    assert model.total() == pytest.approx(2 * 19 + 31)


@pytest.mark.parametrize("formulation", ["mcnf", "phs"])
def test_congestion_and_piecewise_costs_with_a_quota(formulation):
    road = {"cost": 1, "congestion": {"coefficient": 1, "power": 2}}
    model = phflow.build(
        two_roads(7, road, {"piecewise": {"breakpoints": [2], "slopes": [3, 9]}}), formulation
    )
    assert phflow.solve(model).objective == pytest.approx(20 + 15)
    model.quota = pyo.Constraint(expr=control(model)["a->b"] <= 2.5)
    result = phflow.solve(model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(8.75 + 28.5))


def test_the_equations_over_time_with_their_signs():
    network = network_of(
        {
            "a": {"reservoir": {"initial": 5, "capacitance": 4}, "input": {}},
            "b": {"supply": -1, "reservoir": {"leak": 0.25}},
        },
        ("a", "b", {"id": "road", "gain": 0.5, "transit": 1}),
        ("a", "b", {"id": "tube", "inertia": 2, "friction": 3, "pump": {}}),
        horizon=2,
    )
    model = phflow.build(network, "phs", scheme="backward", elements=2)
    assert coefficients(model.balance["b", 2]) == {
        "stock_rate[b,2.0]": 1,
        "stock[b,2.0]": 0.25,
        "flow[road,1.0]": -0.5,
        "flow[tube,2.0]": -1,
    }
    assert model.balance["b", 2].ub == -1
    assert coefficients(model.balance["a", 1])["input[a,1.0]"] == -1
    assert coefficients(model.pipe["tube", 1]) == {
        "momentum_rate[tube,1.0]": 1,
        "flow[tube,1.0]": 3,
        "stock[a,1.0]": -0.25,
        "stock[b,1.0]": 1,
        "pump[tube,1.0]": -1,
    }
    assert model.flow["road", 2].bounds == (0, 0)
    assert ("road", 0) not in model.flow


def test_edits_over_time():
    model = phflow.build(phflow.example("production_plan"), "phs")
    model.cost["overtime"] = 500
    assert phflow.solve(model).objective == pytest.approx(78500 + 50 * 45)
    assert phflow.solve(model, "lp").objective == pytest.approx(78500 + 50 * 45)
    model.buffer = pyo.Constraint(expr=model.stock["store", 4] >= 30)
    with pytest.raises(phflow.InfeasibleError, match="buffer"):
        phflow.solve(model)
    model.buffer.set_value(model.stock["store", 2] >= 8)
    assert phflow.solve(model).at(2).stock["store"] == pytest.approx(8)


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_exported_models_have_readable_names_and_the_same_optimum(tmp_path, suffix):
    network = two_roads(7, {"id": "Köln road", "cost": 1, "capacity": 4}, {"id": "Kéln road", "cost": 5})
    network.add_edge("a", "b", cost=9)
    phflow.export(network, path := tmp_path / f"model.{suffix}")
    assert "flow(a_to_b)" in path.read_text()
    highs = highspy.Highs()
    highs.readModel(str(path))
    highs.run()
    assert highs.getObjectiveValue() == 19


def test_an_nl_file_comes_with_its_names(tmp_path):
    model = phflow.build(two_roads(1, {"congestion": lambda x: pyo.exp(x)}, {}), "phs")
    phflow.export(model, tmp_path / "model.nl")
    assert "initial_flow[a->b]" in (tmp_path / "model.col").read_text().split()
    with pytest.raises(phflow.InputError, match=r"\.nl takes any"):
        phflow.export(model, tmp_path / "model.lp")
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".col", ".nl", ".row"]


def test_a_fine_grid_on_a_short_horizon_keeps_every_point():
    model = phflow.build(
        phflow.example("parallel_edges"), "phs", horizon=1e-5, elements=640, scheme="legendre2"
    )
    assert len(model.points) == 1280
    assert np.sum(list(model.weight.values())) == pytest.approx(1e-5)


def test_a_model_survives_pickling():
    model = pickle.loads(pickle.dumps(phflow.build(phflow.example("two_congested_roads"))))
    assert phflow.solve(model).objective == pytest.approx(40.875)


@pytest.mark.parametrize("formulation", ["mcnf", "phs"])
@pytest.mark.parametrize("name", ["paper", "two_congested_roads", "production_plan"])
def test_pyomos_public_calls_build_and_solve_the_same_model(monkeypatch, name, formulation):
    def printed_and_solved():
        model = phflow.build(phflow.example(name), formulation)
        model.pprint(text := io.StringIO())
        return text.getvalue(), [phflow.solve(model, method).objective for method in (None, "adjoint")]

    assert pyomo_shortcuts.USE_SHORTCUTS, "this Pyomo keeps its data elsewhere: models build more slowly"
    text, objectives = printed_and_solved()
    monkeypatch.setattr(pyomo_shortcuts, "USE_SHORTCUTS", False)
    assert printed_and_solved() == (text, pytest.approx(objectives))
