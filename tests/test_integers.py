"""Integer decisions: the user's own binaries, and `fixed_cost` and `integer` in the network."""

import itertools
import math
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from conftest import (
    JAMMED,
    by_hour,
    ferry_and_bridge,
    network_of,
    pyomos_highs,
    shared,
    two_roads,
    waterworks,
)
from families import facility_network, random_facilities, read_facilities
from hypothesis import given
from hypothesis import strategies as st

import phflow
from phflow.matrices import Triplets
from phflow.solvers import integer
from phflow.solvers.highs import Highs
from phflow.solvers.presolve.tightening import implied_bounds, with_tight_big_m, with_variable_upper_bounds
from phflow.solvers.program import LinearProgram


def depots(big, back=None):
    """Both open cost 2·40 + 12, the north alone 40 + 54, the south alone 40 + 47."""
    roads = [("north", "x", 1), ("north", "y", 7), ("south", "x", 8), ("south", "y", 1)]
    edges = [("mill", depot, {"id": depot}) for depot in ("north", "south")]
    edges += [(depot, town, {"cost": cost}) for depot, town, cost in roads]
    edges += [(depot, "mill", {"cost": back}) for depot in ("north", "south") if back is not None]
    model = phflow.build(network_of({"mill": 12, "north": 0, "south": 0, "x": -5, "y": -7}, *edges))
    model.open = pyo.Var(["north", "south"], domain=pyo.Binary)
    model.link = pyo.Constraint(["north", "south"], rule=lambda m, e: m.flow[e] <= big * m.open[e])
    model.objective.expr += 40 * pyo.summation(model.open)
    return model


@pytest.mark.parametrize("big", [12, 1e5, 1e7, 1e9, 1e13, 1e17])
@pytest.mark.parametrize("back", [None, 1, 0], ids=["no cycle", "a dear cycle", "a free cycle"])
def test_no_big_m_leaks(big, back):
    model = depots(big, back)
    result = phflow.solve(model)
    assert (result.status, result.objective, result.model_objective) == ("optimal", 47, 87)
    assert [x.value for x in model.open.values()] == [0, 1]


def test_a_leak_that_reaches_the_solver_is_caught(monkeypatch):
    monkeypatch.setattr(integer, "BIG_M", math.inf)
    result = phflow.solve(
        depots(1e7, back=0), solver_options={"mip_feasibility_tolerance": 1e-3, "presolve": "off"}
    )
    assert (result.status, result.model_objective) == ("optimal", 87)


@pytest.mark.parametrize("value", [0, 1])
def test_a_fixed_variable_with_a_huge_coefficient(value):
    model = phflow.build(ferry_and_bridge())
    model.runs = pyo.Var(initialize=value)
    model.runs.fix()
    model.link = pyo.Constraint(expr=model.flow["ferry"] <= 1e13 * model.runs)
    assert phflow.solve(model).objective == [54, 34][value]


@pytest.mark.parametrize("unit", [1e-8, 1, 1e9])
@pytest.mark.parametrize("penalty", [10, 1e13])
def test_small_terms_survive_beside_large_ones(unit, penalty):
    network = ferry_and_bridge({"capacity": 5 * unit, "fixed_cost": 19 * unit}, amount=9 * unit)
    network.add_edge("a", "b", cost=penalty)
    result = phflow.solve(network)
    assert (result.status, result.objective) == ("optimal", pytest.approx(53 * unit, abs=0))


def test_a_link_that_the_best_answer_makes_tiny_does_not_mislead_the_solver():
    """An answer below 40 sends at most 4e-8 on the dearest edge. Given that M, HiGHS pays to open it."""
    nodes = {
        "well": {"input": {}},
        "farm": -3,
        "tank": {"supply": by_hour(-3, -6), "reservoir": {"leak": 0.1}},
    }
    filling = [(1e9, 1), (1, 5), (2, 0), (2, 0)]
    edges = [("well", "tank", {"cost": cost, "fixed_cost": fixed}) for cost, fixed in filling]
    edges += [("tank", "farm", {"cost": 2, "fixed_cost": 5}), ("tank", "farm", {"cost": 1})]
    edges += [("tank", "well", {"cost": 1, "fixed_cost": 1})]
    result = phflow.solve(phflow.build(network_of(nodes, *edges, horizon=2), step=1))
    assert (result.status, result.model_objective) == ("optimal", pytest.approx(15 + 5 + 6))


def test_prices_come_from_the_lp_with_the_integers_fixed():
    model = depots(1e7)
    prices = phflow.solve(model).prices
    assert prices["mill"] - prices["x"] == pytest.approx(8)
    assert model.dual[model.balance["mill"]] - model.dual[model.balance["x"]] == pytest.approx(8)
    result = phflow.solve(ferry_and_bridge({"capacity": None, "fixed_cost": 1}))
    assert result.prices.tolist() == [2, 0]


def test_pyomos_highs_takes_integers_and_gives_duals_once_they_are_relaxed():
    model = phflow.build(ferry_and_bridge({"fixed_cost": 10}))
    pyomos_highs().solve(model)
    assert (model.objective(), model.use_limit["ferry"].value) == (44, 5)
    model.flow["ferry"].setub(2)
    assert phflow.solve(model).objective == 54
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(model)
    pyomos_highs().solve(model)
    assert model.dual[model.balance["a"]] - model.dual[model.balance["b"]] == pytest.approx(6)


def test_the_relaxation_of_a_built_model_is_the_same_by_phflow():
    model = phflow.build(ferry_and_bridge({"capacity": 20, "fixed_cost": 18}, {"capacity": 20}))
    model.few = pyo.Constraint(expr=model.flow["ferry"] <= 3)
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(model)
    pyomos_highs().solve(twin := model.clone())
    assert twin.objective() == pytest.approx(54 - 12 + 18 * 3 / 9)
    assert phflow.solve(model).model_objective == pytest.approx(twin.objective())


def test_derived_links_outlive_no_edit():
    model = phflow.build(ferry_and_bridge({"capacity": None, "fixed_cost": 10}))
    assert model.use_limit["ferry"].value == 9
    model.supply["a"], model.supply["b"] = 100, -100
    assert phflow.solve(model).objective == 210
    model.use_limit["ferry"] = 50
    assert phflow.solve(model).objective == 410
    model.use_limit["ferry"] = 100
    model.fixed_cost["ferry"] = 500
    assert phflow.solve(model).objective == 600
    model.in_use["ferry"].fix(1)
    assert phflow.solve(model).objective == 700
    model.in_use["ferry"].fix(0)
    model.use_link.deactivate()
    result = phflow.solve(model)
    assert (result.flow["ferry"], result.model_objective, result.objective) == (100, 200, 700)


@pytest.mark.parametrize(("fixed", "cost"), [(8, 53), (10, 54)])
def test_a_fixed_cost_on_a_congested_edge(fixed, cost):
    jam = JAMMED | {"fixed_cost": fixed}
    result = phflow.solve(ferry_and_bridge(jam))
    assert (result.status, result.objective) == ("optimal", pytest.approx(cost))


def least_by_enumeration(supplies, edges):
    """Each set of open edges, as a plain network."""
    costs = []
    for closed in itertools.product(
        *([False, True] if data["fixed_cost"] else [False] for *_, data in edges)
    ):
        kept = [edge for edge, is_closed in zip(edges, closed, strict=True) if not is_closed]
        plain = network_of(supplies, *((a, b, data | {"fixed_cost": 0}) for a, b, data in kept))
        try:
            costs.append(
                phflow.solve(plain, engine="arrays").objective + sum(data["fixed_cost"] for *_, data in kept)
            )
        except phflow.InfeasibleError:
            costs.append(math.inf)
        except phflow.UnboundedError:
            return -math.inf
    return min(costs)


EDGE = st.tuples(
    st.integers(0, 3),
    st.integers(0, 3),
    st.fixed_dictionaries(
        {"cost": st.integers(-1, 9), "fixed_cost": st.sampled_from([0, 0, 4, 30])},
        optional={
            "capacity": st.integers(1, 9),
            "lower": st.just(-3),
            "gain": st.sampled_from([0.5, 1, 1, 2]),
        },
    ).filter(lambda data: "lower" not in data or data.get("gain", 1) == 1),  # a loss has only one direction
)


@given(st.lists(EDGE, min_size=2, max_size=5), st.integers(1, 9), st.booleans())
def test_fixed_costs_against_enumeration(edges, amount, fed):
    supplies = {0: {"input": {"cost": 1}} if fed else amount, 1: 0, 2: 0, 3: -amount}
    edges = [*edges, (0, 3, {"cost": 12, "fixed_cost": 7})]
    least = least_by_enumeration(supplies, edges)
    if math.isinf(least):
        with pytest.raises(phflow.UnboundedError if least < 0 else phflow.InfeasibleError):
            phflow.solve(network_of(supplies, *edges))
    else:
        result = phflow.solve(network_of(supplies, *edges))
        assert (result.status, result.objective) == ("optimal", pytest.approx(least, abs=1e-7))


def test_cap41():
    result = phflow.solve(facility_network(read_facilities(shared("instances/facilities/cap41.txt"))))
    assert (result.status, result.objective) == ("optimal", pytest.approx(1040444.375, rel=1e-12))
    assert result.input.sum() == 58268


def test_a_closed_site_closes_each_delivery():
    """Columns: open, made, and two deliveries of 3 and 4. No capacity is given."""
    dense = np.array([[-1e9, 1, 0, 0], [0, -1, 1, 1]])
    matrix = Triplets(dense.shape, *dense.nonzero(), dense[dense != 0])
    sides, whole = (np.array([-np.inf, 0]), np.zeros(2)), np.array([True, False, False, False])
    program = LinearProgram(np.zeros(4), np.zeros(4), np.array([1, np.inf, 3, 4]), matrix, *sides, whole)
    lower, upper = implied_bounds(program)
    tight = with_variable_upper_bounds(with_tight_big_m(program, lower, upper), upper)
    assert tight.matrix.scipy().toarray().tolist() == [
        [-7, 1, 0, 0],
        [0, -1, 1, 1],
        [-3, 0, 1, 0],
        [-4, 0, 0, 1],
    ]


def test_whole_numbers():
    result = phflow.solve(ferry_and_bridge({"capacity": 5.7, "integer": True}, amount=9.5))
    assert (result.status, result.flow.tolist()) == ("optimal", [5, 4.5])
    with pytest.raises(phflow.InfeasibleError, match="none in whole numbers on 'ferry', 'bridge'"):
        phflow.solve(ferry_and_bridge({"integer": True}, {"integer": True}, amount=9.5))


@pytest.mark.parametrize("built", [False, True])
@pytest.mark.parametrize(("fixed", "cost"), [(2, 14), (6, 15)])
def test_over_time_a_fixed_cost_is_paid_once(built, fixed, cost):
    network = waterworks()
    network.add_node("spring", input={"capacity": 0.5, "cost": 2, "fixed_cost": fixed})
    network.add_edge("spring", "tank")  # its 1.5 would replace as much at 4
    result = phflow.solve(phflow.build(network, step=0.5) if built else network)
    assert (result.status, result.objective) == ("optimal", pytest.approx(cost))


def test_over_time_the_rate_is_whole():
    edges = [("a", "b", {"id": "bus", "cost": 1, "integer": True}), ("a", "b", {"id": "taxi", "cost": 5})]
    network = network_of({"a": {"input": {}}, "b": {"supply": by_hour(-2.5, -0.75)}}, *edges, horizon=2)
    result = phflow.solve(network)
    assert (result.status, result.objective) == ("optimal", pytest.approx(2 + 5 * 1.25))
    assert result.at([0.3, 1.3]).flow["bus"].tolist() == pytest.approx([2, 0])


@pytest.mark.parametrize("method", ["direct", "adjoint", "simplex", "decomposed"])
@pytest.mark.parametrize(
    ("data", "name"), [({"fixed_cost": 1}, "a fixed cost"), ({"integer": True}, "an integer flow")]
)
def test_other_methods_refuse_by_name(method, data, name):
    with pytest.raises(phflow.InputError, match=rf"cannot represent {name} \(edge 'ferry'\); 'lp' can"):
        phflow.solve(ferry_and_bridge(data), method)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"fixed_cost": -1}, "fixed_cost must not be negative"),
        ({"integer": "no"}, "integer must be true or false"),
        ({"integer": 2}, "integer must be true or false"),
        ({"friction": 1, "fixed_cost": 1}, "takes no fixed_cost"),
        ({"friction": 1, "pump": {"fixed_cost": 1}}, "pump: only an edge or an input"),
    ],
)
def test_bad_values(data, message):
    with pytest.raises(phflow.InputError, match=f"edge 'a->b'.*{message}"):
        two_roads(1, data, {})


def mill():
    nodes = {"mill": {"input": {"lower": -2, "capacity": 9, "cost": 1, "fixed_cost": 4}}, "town": -4.5}
    rail = {"id": "rail", "cost": 1, "fixed_cost": 2.5, "integer": True}
    return network_of(nodes, ("mill", "town", rail), ("mill", "town", {"id": "road", "cost": 3}))


@pytest.mark.parametrize("way", ["json", "min", "frames", "networkx"])
def test_every_format_keeps_them(way, tmp_path):
    network = mill()
    if way == "frames":
        back = phflow.from_frames(network.edges, network.nodes)
    elif way == "networkx":
        back = phflow.from_networkx(network.to_networkx())
    else:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            phflow.write(network, tmp_path / f"mill.{way}")
        assert ["only phflow reads" in str(warning.message) for warning in caught] == [True] * (way == "min")
        back = phflow.read(tmp_path / f"mill.{way}")
    pd.testing.assert_frame_equal(back.edges, network.edges)
    pd.testing.assert_frame_equal(back.nodes, network.nodes)
    assert phflow.solve(back).objective == 4.5 + 4 + 4 + 2.5 + 1.5


def test_tables_have_columns_for_them(file):
    edges = file(
        "id,from,to,cost,Fixed cost (€),integer\nrail,mill,town,1,2.5,yes\nroad,mill,town,3,,\n", "e.csv"
    )
    nodes = "node,demand,input lower,input capacity,input cost,fixed cost\nmill,,-2,9,1,4\ntown,4.5,0,,0,0\n"
    network = phflow.read(edges, nodes=file(nodes, "n.csv"))
    pd.testing.assert_frame_equal(network.edges, mill().edges)
    pd.testing.assert_frame_equal(network.nodes, mill().nodes)
    with pytest.raises(phflow.InputError, match="line 2: a fixed cost at a node is that of an input"):
        phflow.read(edges, nodes=file("node,supply,fixed cost\nmill,4.5,4\ntown,-4.5,\n", "n.csv"))
    with pytest.raises(phflow.InputError, match="line 2: integer must be yes or no, not 'maybe'"):
        phflow.read(file("from,to,integer\na,b,maybe\n"), nodes=file("node,supply\na,0\nb,0\n", "n.csv"))


def test_a_looser_tolerance_ends_the_search_sooner_and_says_how_far():
    network = facility_network(random_facilities(8, 20))
    exact, rough = phflow.solve(network), phflow.solve(network, tolerance=0.2)
    assert rough.bound <= exact.objective * (1 + 1e-9) <= rough.objective * (1 + 2e-9)
    assert rough.gap == pytest.approx((rough.objective - rough.bound) / rough.objective, abs=1e-9)


def test_the_search_gets_the_row_that_the_sites_together_cover_the_demand(monkeypatch):
    seen, search = [], Highs.search
    monkeypatch.setattr(Highs, "search", lambda self, lp, *rest: seen.append(lp) or search(self, lp, *rest))
    network = phflow.Network()
    for site in "ab":
        network.add_node(site, input={"capacity": 5, "fixed_cost": 10})
    for customer in "xyz":
        network.add_node(customer, -2)
        network.add_edge("a", customer, cost=1)
        network.add_edge("b", customer, cost=2)
    assert phflow.solve(network).objective == pytest.approx(20 + 5 + 2)
    last = seen[0].matrix.scipy().toarray()[-1]
    assert last[last != 0].tolist() == [1, 1] and seen[0].row_lower[-1] == seen[0].row_upper[-1] == 6
