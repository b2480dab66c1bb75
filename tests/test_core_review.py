"""Edits of a built model that are easy to overlook."""

import pyomo.core as pyo
import pytest

import phflow


def two_routes(horizon=None, **cheap):
    network = phflow.Network(horizon=horizon)
    network.add_node("a", 4)
    network.add_node("b", -4)
    network.add_edge("a", "b", id="cheap", cost=1, **cheap)
    network.add_edge("a", "b", id="dear", cost=5)
    return network


def test_an_integer_domain_on_unmet_demand_over_time_is_an_edit():
    model = phflow.build(two_routes(1, capacity=1.5), "phs", unmet=3, elements=1, scheme="midpoint")
    for t in model.points:
        model.flow["b (unmet)", t].domain = pyo.Integers
    with pytest.raises(phflow.InputError, match="cannot honour the edit"):
        phflow.solve(model, "lp")
    assert phflow.solve(model).objective == pytest.approx(10)


def test_the_big_m_follows_the_supplies_when_the_fixed_cost_is_set_to_zero():
    model = phflow.build(two_routes(fixed_cost=3))
    model.fixed_cost["cheap"] = 0
    model.supply["a"], model.supply["b"] = 40, -40
    result = phflow.solve(model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(40))
