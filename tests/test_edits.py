"""For a model, "optimal" is a verdict on that model, whatever the user has done to it."""

import math
import pickle

import pyomo.environ as pyo
import pytest
import surface
import twins
from conftest import JAMMED, ferry_and_bridge, network_of, pyomos_highs, waterworks
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction

import phflow
from phflow.solvers.compiled import CompiledModel

BOTH = pytest.mark.parametrize("formulation", ["mcnf", "phs"])


def flows(block):
    return block.initial_flow if hasattr(block, "initial_flow") else block.flow


def assert_optimal(block, value, status="optimal", **options):
    result = phflow.solve(block, **options)
    assert (result.status, result.model_objective) == (status, pytest.approx(value, rel=2e-6, abs=1e-7))
    if status == "optimal":
        assert result.bound == pytest.approx(value, rel=2e-6, abs=1e-7)
    return result


@pytest.mark.parametrize("seed", [*range(120), 199])  # 199 is lost if every sum of balances is added
def test_random_edits_agree_with_a_twin_written_by_hand(seed):
    status, fault = twins.outcome(seed)
    assert not fault
    assert status in ("optimal", "locally optimal", "infeasible")


@BOTH
def test_objective_stays_the_networks_cost(formulation):
    model = phflow.build(ferry_and_bridge(), formulation)
    model.objective.expr += 100 + 5 * flows(model)["ferry"]
    result = assert_optimal(model, 154)
    assert (result.objective, result.reduced_costs["ferry"]) == pytest.approx((54, 1))
    assert "objective 54, model_objective 154" in repr(result)


@BOTH
@pytest.mark.parametrize("own_solver", [False, True])
def test_a_toll_on_total_cost_counts_also_after_a_term_was_added(formulation, own_solver):
    model = phflow.build(ferry_and_bridge(), formulation)
    model.objective.expr += 1
    model.total_cost.expr += 7 * flows(model)["ferry"]
    pyomos_highs().solve(model) if own_solver else phflow.solve(model)
    assert (flows(model)["ferry"].value, model.objective()) == pytest.approx((0, 55))


def test_a_functional_that_the_user_names_is_still_the_square():
    model = phflow.build(ferry_and_bridge(), "phs")
    model.objective.expr = model.functional + 1
    assert_optimal(model, (34 / model.cost_unit.value) ** 2 + 1)


@BOTH
@pytest.mark.parametrize("edited", [False, True])
def test_the_duals_in_the_model_are_prices(formulation, edited):
    model = phflow.build(ferry_and_bridge(), formulation)
    if edited:
        model.few = pyo.Constraint(expr=flows(model)["ferry"] <= 3)
    result = phflow.solve(model)
    assert model.dual[model.balance["a"]] - model.dual[model.balance["b"]] == pytest.approx(6)
    assert (result.model_objective, result.bound) == pytest.approx((model.objective(),) * 2)
    assert not edited or model.dual[model.few] == pytest.approx(-4)


@BOTH
def test_a_profit_to_maximize(formulation):
    model = phflow.build(ferry_and_bridge(), formulation)
    model.del_component(model.objective)
    model.profit = pyo.Objective(expr=50 - model.total_cost, sense=pyo.maximize)
    assert assert_optimal(model, 16).reduced_costs.tolist() == pytest.approx([4, 0])


@BOTH
@pytest.mark.parametrize(
    ("domain", "ferry"), [(pyo.RangeSet(1, 9, 3), 4), ([0, 2.5, 7], 2.5), (pyo.Binary, 1), (pyo.Integers, 5)]
)
def test_domains(formulation, domain, ferry):
    model = phflow.build(ferry_and_bridge({"capacity": 5.5}), formulation)
    if isinstance(domain, list):
        model.loads = domain = pyo.Set(initialize=domain)
    flows(model)["ferry"].domain = domain
    assert_optimal(model, 54 - 4 * ferry)


@BOTH
@pytest.mark.parametrize(
    ("term", "value"),
    [
        (lambda x, y: x**2, 50),  # 54 − 4x + x²
        (lambda x, y: 2 * (x - y) ** 2, 35.5),
        (lambda x, y: 2 * (x * x - x * y + y * y), 216 - 841 / 6),
        (lambda x, y: 5 * abs(x - 1), 50),
        (lambda x, y: pyo.exp(x), 58 - 4 * math.log(4)),
        (lambda x, y: -10 * pyo.log(y), 34 - 10 * math.log(4)),
        (lambda x, y: 64 / y, 50),
    ],
)
def test_convex_terms_have_a_proven_optimum(formulation, term, value):
    model = phflow.build(ferry_and_bridge(), formulation)
    model.objective.expr += term(*flows(model).values())
    assert_optimal(model, value)


@BOTH
def test_a_term_that_is_not_convex_gives_a_local_optimum(formulation):
    model = phflow.build(ferry_and_bridge(), formulation)
    x, y = flows(model).values()
    model.objective.expr += pyo.sin(x * y) / 100
    assert math.isnan(assert_optimal(model, 34 + math.sin(20) / 100, "locally optimal").bound)
    model.yes = pyo.Var(domain=pyo.Binary)
    model.objective.expr += model.yes
    with pytest.raises(phflow.InputError, match=r"nonlinear 'objective' .* discrete variable 'yes'"):
        phflow.solve(model)


@BOTH
@pytest.mark.parametrize("stepped", [lambda x: 9 * pyo.ceil(x / 2), lambda x: pyo.Expr_if(x <= 4, 0, 9)])
def test_a_jump_is_not_taken_for_a_convex_term(formulation, stepped):
    model = phflow.build(ferry_and_bridge(), formulation)
    model.objective.expr += stepped(flows(model)["ferry"])
    assert phflow.solve(model).status == "locally optimal"


@BOTH
@pytest.mark.parametrize(
    "congestion",
    [
        lambda x: x * pyo.log(x),
        lambda x: -pyo.sqrt(x),
        lambda x: x / (5 - x),
        {"coefficient": 2, "power": 1.5},
    ],
)
def test_any_convex_congestion_works_beside_a_binary(formulation, congestion):
    network = ferry_and_bridge({"congestion": congestion})
    model = phflow.build(network, formulation)
    model.yes = pyo.Var(domain=pyo.Binary)
    model.link = pyo.Constraint(expr=flows(model)["ferry"] <= 1e6 * model.yes)
    model.objective.expr += model.yes
    assert_optimal(model, phflow.solve(network, "direct").objective + 1)


@BOTH
def test_a_long_way_is_not_an_endless_one(formulation):
    model = phflow.build(ferry_and_bridge(), formulation)
    model.x = pyo.Var(bounds=(0, None))
    model.objective.expr -= 1e-10 * model.x
    with pytest.raises(phflow.UnboundedError):
        phflow.solve(model)
    model.far = pyo.Constraint(expr=model.x <= 1e11 + flows(model)["ferry"])
    assert_optimal(model, 24)


@BOTH
def test_a_penalty_that_nobody_pays_hides_no_cost(formulation):
    network = ferry_and_bridge()
    network.add_edge("a", "b", cost=1e13)
    model = phflow.build(network, formulation)
    model.few = pyo.Constraint(expr=flows(model)["ferry"] <= 3)
    assert_optimal(model, 42)


@BOTH
def test_a_binary_times_a_flow(formulation):
    model = phflow.build(ferry_and_bridge(), formulation)
    model.season_ticket = pyo.Var(domain=pyo.Binary)
    model.objective.expr += model.season_ticket * (20 - 5 * flows(model)["bridge"])
    assert_optimal(model, 29)


@BOTH
def test_a_budget_holds_for_the_true_congestion(formulation):
    model = phflow.build(ferry_and_bridge(JAMMED), formulation)
    model.budget = pyo.Constraint(expr=model.total_cost <= 45.01)
    model.objective.expr = flows(model)["bridge"]
    assert assert_optimal(model, 5.9).objective == pytest.approx(45.01)  # (x − 3)² ≤ 0.01
    model.budget.set_value(model.total_cost <= 44.9)
    with pytest.raises(phflow.InfeasibleError, match="budget"):
        phflow.solve(model)


@pytest.mark.parametrize("own_solver", [False, True])
def test_pieces_do_not_keep_an_old_capacity(own_solver):
    model = phflow.build(ferry_and_bridge(JAMMED | {"capacity": 1}))
    phflow.solve(model)
    model.flow["ferry"].setub(2)
    pyomos_highs().solve(model) if own_solver else phflow.solve(model)
    assert model.flow["ferry"].value == pytest.approx(2)


@BOTH
def test_every_block_is_refined_and_counts_without_an_objective(formulation):
    model = pyo.ConcreteModel()
    model.day = pyo.Block([1, 2])
    phflow.build(ferry_and_bridge(), formulation, block=model.day[1])
    phflow.build(ferry_and_bridge(JAMMED, amount=900), formulation, block=model.day[2])
    model.boats = pyo.Constraint(expr=sum(flows(day)["ferry"] for day in model.day.values()) <= 5)
    result = assert_optimal(model.day[1], 38 + 5395)  # the jam gets 1: beyond that it saves less than 4
    assert result.flow["ferry"] == pytest.approx(4, abs=0.05)
    assert sum(day.total_cost() for day in model.day.values()) == pytest.approx(result.model_objective)
    model.day[2].deactivate()
    with pytest.raises(phflow.InputError, match="deactivated"):
        phflow.solve(model.day[2])


@BOTH
def test_more_of_a_piecewise_cost_cannot_be_had_for_nothing(formulation):
    kinked = {"cost": 0, "capacity": None, "piecewise": {"breakpoints": [4], "slopes": [1, 11]}}
    model = phflow.build(ferry_and_bridge(kinked), formulation)
    model.spend = pyo.Constraint(expr=model.total_cost >= 56)
    model.objective.expr = flows(model)["ferry"]
    assert assert_optimal(model, 8.4).objective == pytest.approx(56)
    model.objective.expr, model.objective.sense = model.total_cost, pyo.maximize
    assert_optimal(model, 59)


def test_the_greatest_cost_with_a_congested_flow_that_is_fixed():
    model = phflow.build(ferry_and_bridge(JAMMED))
    model.flow["ferry"].fix(4)
    model.objective.sense = pyo.maximize
    assert_optimal(model, 46)
    model.flow["ferry"].unfix()
    model.flow["ferry"].bounds = 4, 4
    assert_optimal(model, 46)


def test_pyomos_piecewise_with_ordered_sets():
    model = phflow.build(ferry_and_bridge())
    model.rebate = pyo.Var()
    model.curve = pyo.Piecewise(
        model.rebate, model.flow["ferry"], pw_pts=[0, 2, 5], f_rule=[0, 14, 19], pw_constr_type="EQ"
    )
    model.objective.expr += model.rebate
    assert_optimal(model, 53)  # the ends cost 54 and 53, the bend 60


@pytest.mark.parametrize("transformation", [None, "gdp.bigm", "gdp.hull"])
def test_a_disjunction(transformation):
    model = phflow.build(ferry_and_bridge(bridge={"capacity": 20 if transformation else None}))
    ferry, bridge = model.flow.values()
    model.crew = Disjunction(expr=[[ferry <= 1], [ferry >= 2, bridge >= 6]])
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(model)
        pyomos_highs().solve(model)
        assert model.objective() == pytest.approx(42)
    assert_optimal(model, 42)
    assert [disjunct.indicator_var.value for disjunct in model.crew.disjuncts] == [False, True]
    assert phflow.result_of(model).status == "optimal"


def test_logic_and_a_congested_cost_in_a_disjunct():
    model = phflow.build(ferry_and_bridge(JAMMED))
    model.either = Disjunction(expr=[[model.total_cost <= 46], [model.flow["ferry"] <= 0]])
    model.objective.expr = model.flow["bridge"]
    assert_optimal(model, 5)
    model.ban = pyo.LogicalConstraint(expr=~model.either.disjuncts[0].indicator_var)
    assert_optimal(model, 9)


def test_deactivated_balances_and_parts():
    model = phflow.build(ferry_and_bridge())
    model.balance.deactivate()
    model.enough = pyo.Constraint(expr=sum(model.flow.values()) >= 6)
    assert_optimal(model, 16)
    joined = phflow.build(surface.joined_roads())
    joined.part["p"].deactivate()
    assert_optimal(joined, 3)  # only the join is left to pay for


def test_variables_that_nothing_mentions():
    model = phflow.build(ferry_and_bridge())
    model.odd, model.shelved = pyo.Var(domain=pyo.Integers, bounds=(0.5, 3)), pyo.Block()
    model.shelved.x = pyo.Var(bounds=(1, 0))
    with pytest.raises(phflow.InfeasibleError, match=r"shelved\.x: the lower bound 1"):
        phflow.solve(model)
    model.shelved.deactivate()
    assert_optimal(model, 34)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: m.x.fix(), "x is fixed, but has no value"),
        (lambda m: m.x.fix(7), "x is fixed at 7, outside 0 to 1"),
        (lambda m: m.rule.add(m.p * m.x <= 1), r"rule\[1\] cannot be evaluated"),
        (lambda m: m.rule.add(math.nan * m.x <= 1), r"rule\[1\] has a coefficient"),
        (lambda m: m.add_component("other", pyo.Objective(expr=m.x)), "exactly one active objective"),
    ],
)
def test_a_model_that_has_no_meaning_is_refused_by_name(edit, message):
    model = phflow.build(ferry_and_bridge())
    model.x, model.p, model.rule = pyo.Var(bounds=(0, 1)), pyo.Param(mutable=True), pyo.ConstraintList()
    edit(model)
    with pytest.raises(phflow.InputError, match=message):
        phflow.solve(model)


@pytest.mark.parametrize("edited", [False, True])
def test_the_check_does_not_trust_what_the_solver_was_given(monkeypatch, edited):
    model, load = phflow.build(ferry_and_bridge()), CompiledModel.load

    def load_another(compiled, solution):
        load(compiled, solution)
        model.flow["ferry"].value, model.flow["bridge"].value = 5, 4.001

    if edited:
        model.few = pyo.Constraint(expr=model.flow["ferry"] <= 5)
    monkeypatch.setattr(CompiledModel, "load", load_another)
    with pytest.raises(phflow.SolverError, match=r"fails the check: balance\[.\] does not hold"):
        phflow.solve(model)


# Over time. With an empty tank the town pays 3·4 + 3·1 = 15.

SCHEMES = pytest.mark.parametrize("scheme", ["backward", "legendre2", "radau3"])


@SCHEMES
@pytest.mark.parametrize("own_solver", [False, True])
def test_hulls_follow_the_bounds(scheme, own_solver):
    model = phflow.build(waterworks(capacity=0.5), "phs", scheme=scheme, step=1)
    solver = pyomos_highs()
    for edit, cost in [
        (lambda: None, 19.5),
        (lambda: [model.stock["tank", t].setub(4) for t in model.t if t], 15),
        (lambda: model.flow["main", :].setub(5), 12),
        (lambda: model.flow["main", :].setub(2.5), 18.5),
    ]:
        edit()
        solver.solve(model) if own_solver else phflow.solve(model)
        assert model.total_cost() == pytest.approx(cost)
    result = phflow.result_of(model)
    assert result.at([k / 50 for k in range(150)]).flow["main"].max() <= 2.5 + 1e-7


@SCHEMES
@pytest.mark.parametrize("edit", [lambda stock: stock.fix(2), lambda stock: setattr(stock, "bounds", (2, 2))])
def test_another_first_stock(scheme, edit):
    model = phflow.build(waterworks(initial=4, cost=0.01), "phs", scheme=scheme, step=1)
    edit(model.stock["tank", 0])
    result = phflow.solve(model)
    twin = phflow.solve(phflow.build(waterworks(initial=2, cost=0.01), "phs", scheme=scheme, step=1))
    assert (result.status, result.objective) == ("optimal", pytest.approx(twin.objective, rel=1e-4))
    assert result.mass_balance["imbalance"] == pytest.approx(0, abs=1e-9)


@SCHEMES
def test_a_state_of_the_users_own(scheme):
    model = phflow.build(waterworks(), "phs", scheme=scheme, step=1)
    model.drawn = pyo.Var(["main"], model.t)
    model.drawing = DerivativeVar(model.drawn, wrt=model.t)
    model.drawn["main", 0].fix(0)
    model.meter = pyo.Constraint(model.points, rule=lambda m, t: m.drawing["main", t] == m.flow["main", t])
    model.permit = pyo.Constraint(expr=model.drawn["main", 2] <= 4.5)
    for _ in range(2):
        assert_optimal(model, 19.5)
    assert model.drawn["main", 3].value == pytest.approx(6)
    model.s = ContinuousSet(bounds=(0, 1))
    model.far = pyo.Var(model.s)
    model.slope = DerivativeVar(model.far)
    with pytest.raises(phflow.InputError, match="derivative 'slope'"):
        phflow.solve(model)


@pytest.mark.parametrize("method", [None, "adjoint", "simplex"])
def test_the_time_expanded_model_gives_a_result_over_time(method):
    model = phflow.build(waterworks(), step=0.5)
    result = phflow.solve(model, method)
    assert (result.horizon, result.objective) == (3, pytest.approx(15))
    assert result.at(1.25).flow["main"] == pytest.approx(3)
    assert result.at(0.25).prices["tank"] == pytest.approx(-4)
    model.supply["tank@0"], model.cost["main@0"] = -1.5, 1
    result = phflow.solve(model, method)
    assert result.objective == pytest.approx(19.5)
    assert result.mass_balance["imbalance"] == pytest.approx(0, abs=1e-9)


def test_an_edited_control_problem():
    system = phflow.System(lambda z: z @ z / 2, [[0]], B=[[1]])
    model = phflow.build(phflow.ControlProblem(system, [0], 2, lambda z, u, t: u @ u, final={"z0": 1}))
    model.state["z0", 0].fix(-3)
    assert assert_optimal(model, 8).objective == pytest.approx(8)


# Pyomo's own tools

PROBLEMS = {
    "plain": (ferry_and_bridge, 34),
    "congested": (lambda: ferry_and_bridge(JAMMED), 45),
    "parts": (surface.joined_roads, 7.75),
    "over time": (waterworks, 15),
    "input": (lambda: network_of({"a": {"input": {"cost": 3}}, "b": -2}, ("a", "b", {})), 6),
}


def scaled(model):
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for k, part in enumerate(model.component_objects((pyo.Var, pyo.Constraint, pyo.Objective))):
        model.scaling_factor[part] = [0.1, 4, 20][k % 3]
    return pyo.TransformationFactory("core.scale_model").create_using(model)


@BOTH
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    "copy", [pyo.ConcreteModel.clone, lambda model: pickle.loads(pickle.dumps(model)), scaled]
)
def test_copies_solve_alike(formulation, name, copy):
    make, cost = PROBLEMS[name]
    model = phflow.build(make(), formulation)
    phflow.solve(model)
    result = phflow.solve(copy(model))
    assert (result.status, result.objective) == ("optimal", pytest.approx(cost))


@pytest.mark.parametrize("copy", [pyo.ConcreteModel.clone, lambda model: pickle.loads(pickle.dumps(model))])
def test_edits_of_a_copy_stay_in_the_copy(copy):
    static, timed = phflow.build(ferry_and_bridge(), "phs"), phflow.build(waterworks(), "phs")
    tolled, widened = copy(static), copy(timed)
    tolled.total_cost.expr += 7 * tolled.initial_flow["ferry"]
    widened.flow["main", :].setub(5)
    assert [phflow.solve(model).objective for model in (static, tolled, timed, widened)] == pytest.approx(
        [34, 54, 15, 12]
    )
    assert static.objective() == pytest.approx((34 / static.cost_unit.value) ** 2)


def test_prices_of_a_scaled_model_are_in_the_users_units():
    prices = phflow.solve(scaled(phflow.build(ferry_and_bridge()))).prices
    assert prices["a"] - prices["b"] == pytest.approx(6)


@pytest.mark.parametrize("suffix", ["lp", "mps", "nl"])
def test_export_says_what_is_approximate_and_is_otherwise_quiet(tmp_path, caplog, suffix):
    path = tmp_path / f"model.{suffix}"
    with pytest.warns(phflow.InputWarning, match="approximated by 8 linear pieces"):
        phflow.export(surface.joined_roads(), path)
    assert "approximated by 8" in "".join(path.read_text().splitlines()[:2])
    phflow.export(ferry_and_bridge(), path)
    assert "approximated" not in path.read_text()
    assert not caplog.messages


def test_advice_leads_to_an_answer():
    model = phflow.build(ferry_and_bridge())
    model.few = pyo.Constraint(expr=model.flow["ferry"] <= 3)
    for options in ({"method": "direct"}, {"engine": "arrays"}, {"solver": "lemon"}):
        with pytest.raises(phflow.InputError, match="with no method, engine or solver named"):
            phflow.solve(model, **options)
    with pytest.raises(phflow.InputError, match="formulation 'phs' can"):
        phflow.build(surface.waterworks())
