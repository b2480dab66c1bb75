"""Which method takes a problem, and which engine runs."""

import math
import sys
import warnings
from types import SimpleNamespace

import pytest
from conftest import network_of, two_roads
from families import daily_network, random_network
from surface import control_problem, waterworks

import phflow
from phflow.methods import table
from phflow.program.solution import Answer, SolverStats

SQUARE = {"coefficient": 1, "power": 2}


@pytest.mark.parametrize("method", ["lp", "adjoint"])
@pytest.mark.parametrize(
    ("edges", "options", "engine", "solver"),
    [
        (80, {}, "pyomo", "highs"),
        (800, {}, "arrays", "lemon"),
        (80, {"engine": "arrays"}, "arrays", "lemon"),
        (800, {"engine": "pyomo"}, "pyomo", "highs"),
        (80, {"solver": "lemon"}, "arrays", "lemon"),
        (800, {"solver": "highs"}, "arrays", "highs"),
        (800, {"solver": "appsi_highs"}, "pyomo", "appsi_highs"),
    ],
)
def test_the_engine_follows_size_and_solver(method, edges, options, engine, solver):
    network = random_network(edges)
    result = phflow.solve(network, method, **options)
    assert (result.engine, result.solver) == (engine, solver)
    assert result.objective == pytest.approx(phflow.solve(network, "simplex").objective)


def test_a_model_of_any_size_is_solved_as_a_model():
    model = phflow.build(random_network(800))
    assert [phflow.solve(model, method).engine for method in ("lp", "adjoint")] == ["pyomo", "pyomo"]
    assert len(model.dual) == len(model.nodes)
    assert phflow.solve(model, engine="arrays").engine == "arrays"


def test_over_time_the_steps_count_towards_the_size():
    plan = phflow.example("production_plan")
    assert [phflow.solve(plan, **grid).engine for grid in ({}, {"elements": 400})] == ["pyomo", "arrays"]
    assert phflow.solve(daily_network(), tolerance=1e-2).engine == "arrays"


def test_a_result_names_the_engine_that_ran_not_the_one_asked_for(cli):
    assert phflow.solve(phflow.example(), "direct", engine="arrays").engine == "pyomo"
    assert phflow.solve(phflow.example(), "simplex", engine="pyomo").engine == "arrays"
    assert phflow.quickest(phflow.example("fast_and_slow")).engine == "arrays"
    assert cli("solve", "example:paper", "--json")[1]["engine"] == "pyomo"
    assert "lemon, arrays engine" in cli("solve", "example:paper", "--engine", "arrays")[1]


PHS_CAN = "; 'direct' and 'adjoint' can"
REFUSED = {
    f"a general system{PHS_CAN}": control_problem,
    f"inertia (edge 'a->j'){PHS_CAN}": waterworks,
    f"friction (edge 'a->b'){PHS_CAN}": lambda: network_of(
        {"a": 0, "b": 0}, ("a", "b", {"friction": 1}), horizon=1
    ),
    f"a flow-dependent gain (edge 'a->b#2'){PHS_CAN}": lambda: two_roads(
        1, {}, {"gain": lambda x: 1 - x / 9}
    ),
    f"a cost that is not convex (edge 'a->b'){PHS_CAN}": lambda: two_roads(
        1, {"congestion": lambda x: -(x**2)}, {}
    ),
    "a horizon; 'lp' can, or pass it time_expanded(network, step)": lambda: phflow.example("rising_price"),
    "congestion (edge 'a->b'); 'lp' can": lambda: two_roads(1, {"congestion": SQUARE}, {}),
    "gain (edge 'a->b'); 'lp' can": lambda: two_roads(1, {"gain": 0.5}, {}),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_a_refusal_names_the_feature_its_place_and_who_can(reason):
    for method in ["simplex", *(["lp", "decomposed"] if reason.endswith(PHS_CAN) else [])]:
        with pytest.raises(phflow.InputError) as caught:
            phflow.solve(REFUSED[reason](), method)
        assert str(caught.value) == f"method {method!r} cannot represent {reason}"


def test_a_new_method_is_a_function_and_a_line(monkeypatch, cli):
    def take_the_start(task, options):
        return Answer(task.start, 0 * task.network.nodes.supply, SolverStats("nobody"), math.nan)

    monkeypatch.setitem(sys.modules, "phflow.methods.lazy", SimpleNamespace(solve=take_the_start))
    entry = table.Method(
        name="lazy",
        about="any feasible flow",
        formulation="mcnf",
        engines=("arrays",),
        represents=set(),
        static_options={"start"},
    )
    monkeypatch.setitem(table.METHODS, "lazy", entry)
    status, report, _ = cli(
        "solve", "example:paper", "--method", "lazy", "--start", "4,2,3,2,0,1,0", "--json"
    )
    assert (status, report["status"], report["objective"]) == (1, "limit", 20)
    assert "cannot represent gain" in phflow.compare(phflow.example("leaking_pipe"), ["lazy"]).notes["lazy"]


def test_a_limit_warning_points_at_the_users_own_line():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        phflow.solve(phflow.example("two_congested_roads"), segments=2)
    assert [(warning.category, warning.filename) for warning in caught] == [(phflow.LimitWarning, __file__)]
