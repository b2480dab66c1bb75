"""The user's solver, their way; and `result_of` for a model that they have solved."""

import pyomo.environ as pyo
import pytest
from conftest import JAMMED, ferry_and_bridge, pyomos_highs, waterworks
from families import facility_network, random_facilities, random_network, with_hard_choice
from test_integers import depots

import phflow
from phflow.editing import result_of


@pytest.mark.parametrize(
    "problem", [ferry_and_bridge, lambda: phflow.build(ferry_and_bridge()), lambda: depots(1e9)]
)
def test_a_solver_object_does_the_work_and_keeps_its_options(problem, capfd):
    solver = pyomos_highs()
    solver.options["presolve"] = "off"
    result = phflow.solve(
        problem(), solver=solver, solver_options={"random_seed": 3}, tee=True, time_limit=500
    )
    assert (result.status, result.objective) == ("optimal", phflow.solve(problem()).objective)
    assert "highs" in result.solver
    assert "HiGHS" in capfd.readouterr().out
    assert dict(solver.options.items()) == {"presolve": "off"}
    assert solver.config.time_limit is None


@pytest.mark.parametrize(
    ("method", "word"), [("lp", "HiGHS"), ("adjoint", "HiGHS"), ("direct", "Number of Iterations")]
)
def test_tee_shows_the_log(method, word, capsys):
    phflow.solve(random_network(600), method)
    assert capsys.readouterr().out == ""
    phflow.solve(random_network(600), method, tee=True)
    assert word in capsys.readouterr().out


@pytest.mark.parametrize(("method", "limit"), [("lp", "simplex_iteration_limit"), ("direct", "max_iter")])
def test_options_reach_the_built_in_solvers(method, limit):
    with pytest.warns(phflow.LimitWarning):
        assert phflow.solve(random_network(600), method, solver_options={limit: 1}).status == "limit"
    with pytest.raises(phflow.InputError, match="no_such_thing"):
        phflow.solve(ferry_and_bridge(), method, solver_options={"no_such_thing": 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": 3}, "solver must be a name or come from"),
        ({"solver_options": ["x"]}, "solver_options must be a dict"),
        ({"tee": "yes"}, "tee must be True or False"),
        ({"method": "simplex", "tee": True}, "'simplex' has no option tee"),
    ],
)
def test_bad_choices(options, message):
    with pytest.raises(phflow.InputError, match=message):
        phflow.solve(ferry_and_bridge(), **options)


@pytest.mark.parametrize("solver", [lambda: None, pyomos_highs])
def test_a_gap_that_the_user_allows_the_solver_is_not_called_optimal(solver):
    model = with_hard_choice(phflow.build(ferry_and_bridge()))
    with pytest.warns(
        phflow.LimitWarning, match="the solver's own settings; the answer is feasible, with a gap"
    ):
        result = phflow.solve(model, solver=solver(), solver_options={"mip_rel_gap": 0.99})
    assert (result.status, result.objective, result.bound) == ("limit", 34, pytest.approx(34))
    assert result.gap == pytest.approx(1 - 34 / model.objective())


def test_a_wrapper_of_the_users_own():
    class Counted:
        calls = ()

        def solve(self, model, **keywords):
            self.calls += (keywords["options"],)
            return pyomos_highs().solve(model, **keywords)

    result = phflow.solve(ferry_and_bridge(), solver=(solver := Counted()), solver_options={"random_seed": 1})
    assert (result.objective, result.solver, solver.calls) == (34, "counted", ({"random_seed": 1},))


def test_the_number_of_threads_can_change_between_solves():
    for threads in (1, 2):
        assert phflow.solve(ferry_and_bridge(), solver_options={"threads": threads}).objective == 34


def test_the_command_line_passes_them_on(cli):
    status, text, _ = cli("solve", "example:paper", "--tee", "--solver-options", "presolve=off,random_seed=2")
    assert (status, "HiGHS" in text) == (0, True)
    assert cli("solve", "example:paper", "--tee", "--json")[0] == 2


@pytest.mark.parametrize("edited", [False, True])
@pytest.mark.parametrize("network", [random_network(1600), waterworks()], ids=["static", "over time"])
def test_a_second_solve_starts_from_the_first(network, edited):
    model = phflow.build(network)
    edge = model.edges.first()
    if edited:
        model.quota = pyo.Constraint(expr=model.flow[edge] <= 1000)
    phflow.solve(model)
    model.cost[edge] = model.cost[edge].value + 1
    cold, warm = phflow.solve(model.clone()), phflow.solve(model)
    assert warm.objective == pytest.approx(cold.objective)
    assert warm.iterations <= cold.iterations / 10
    assert cold.iterations > 0


def test_a_persistent_solver_object_keeps_its_model(monkeypatch):
    model, solver, loaded = phflow.build(ferry_and_bridge()), pyomos_highs(), []
    set_instance = type(solver).set_instance
    monkeypatch.setattr(
        type(solver), "set_instance", lambda self, given: loaded.append(set_instance(self, given))
    )
    for cost, optimum in ((2, 34), (3, 39), (9, 54)):
        model.cost["ferry"] = cost
        assert phflow.solve(model, solver=solver).objective == optimum
    assert len(loaded) == 1


@pytest.mark.parametrize(
    ("make", "cost"),
    [
        (lambda: phflow.build(ferry_and_bridge()), 34),
        (lambda: phflow.build(waterworks()), 15),
        (lambda: phflow.build(waterworks(), "phs"), 15),
        (lambda: phflow.build(facility_network(random_facilities(3, 5))), None),
        (lambda: depots(12), 47),
    ],
)
def test_result_of(make, cost):
    model = make()
    pyomos_highs().solve(model)
    before = [x.value for x in model.component_data_objects(pyo.Var)]
    result, own = phflow.result_of(model), phflow.solve(make())
    assert (result.status, result.solver) == ("optimal", "your own")
    assert (result.objective, result.model_objective) == pytest.approx(
        (cost or own.objective, model.objective())
    )
    assert result.flow.index.equals(own.flow.index)
    assert [x.value for x in model.component_data_objects(pyo.Var)] == before


def test_result_of_a_squared_objective():
    model = phflow.build(ferry_and_bridge(), "phs")
    phflow.solve(model)
    result = phflow.result_of(model)
    assert (result.objective, result.model_objective, result.bound) == pytest.approx(
        (34, *[model.objective()] * 2)
    )
    assert result.prices.tolist() == pytest.approx([6, 0])


def test_result_of_judges_the_values_and_not_the_solver():
    model = depots(1e9)
    with pytest.raises(phflow.InputError, match="has no value"):
        phflow.result_of(model)
    for edge, amount in {
        "north": 5,
        "south": 7,
        "north->x": 5,
        "south->y": 7,
        "north->y": 0,
        "south->x": 0,
    }.items():
        model.flow[edge] = amount
    for site in model.open:
        model.open[site].set_value(model.flow[site].value / 1e9, skip_validation=True)
    with pytest.raises(phflow.SolverError, match=r"not feasible: link\[.*\] does not hold"):
        phflow.result_of(model)
    model.open[:] = 1
    with pytest.warns(phflow.LimitWarning, match="gap of 5.4e-02"):
        result = phflow.result_of(model)
    assert (result.status, result.model_objective, result.bound) == ("limit", 92, pytest.approx(87))
    assert result.prices["mill"] - result.prices["x"] == pytest.approx(1)


def test_result_of_counts_the_true_congestion():
    model = phflow.build(ferry_and_bridge(JAMMED))
    pyomos_highs().solve(model)
    with pytest.warns(phflow.LimitWarning):
        result = phflow.result_of(model)
    x = model.flow["ferry"].value
    assert (result.objective, result.bound) == pytest.approx((x * x + 6 * (9 - x), 45))
    phflow.solve(model)
    pyomos_highs().solve(model)
    assert phflow.result_of(model).status == "optimal"


def test_result_of_does_not_search_for_ever(monkeypatch):
    model = with_hard_choice(phflow.build(ferry_and_bridge()))
    pyomos_highs().solve(model, options={"mip_rel_gap": 0.99})
    monkeypatch.setattr(result_of, "_SECONDS_FOR_INTEGERS", 0)
    with pytest.warns(phflow.LimitWarning, match="the time limit"):
        assert phflow.result_of(model).model_objective == pytest.approx(model.objective())
