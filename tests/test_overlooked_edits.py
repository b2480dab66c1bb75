"""Edits of a built model that are easy to overlook."""

import pyomo.core as pyo
import pytest
from conftest import network_of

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


def to_a_zone(horizon=None):
    network = phflow.Network(horizon=horizon)
    for node in "abz":
        network.add_node(node, through=node != "z")
    network.add_edge("a", "z", cost=1)
    network.add_edge("a", "b", cost=9)
    network.add_commodity("k", {"a": 2, "b": -2})
    return network


@pytest.mark.parametrize("formulation", ["mcnf", "phs"])
@pytest.mark.parametrize("horizon", [None, 1])
def test_a_new_demand_at_a_closed_zone_warns(formulation, horizon):
    model = phflow.build(to_a_zone(horizon), formulation, unmet=50, **({"step": 1} if horizon else {}))
    for index, supply in model.supply.items():
        supply.value = {"a": 2, "b": 0, "z": -2}[index[0]]
    with pytest.warns(phflow.InputWarning, match=r"supply\[z,k.* has changed its sign at a zone"):
        phflow.solve(model)


def test_a_supply_that_leaves_the_surplus_node_behind_warns(tmp_path):
    (tmp_path / "table.csv").write_text(",X,Y,Supply\nA,1,2,3\nB,5,9,9\nDemand,4,4,\n")
    model = phflow.build(phflow.read(tmp_path / "table.csv", keep_surplus=True), unmet=6)
    model.supply["B"] = 3
    with pytest.warns(phflow.InputWarning, match=r"supply\[B\] was edited, but node 'surplus'"):
        phflow.solve(model)
    model.supply["surplus"] = 0
    assert phflow.solve(model).objective == pytest.approx(32)


def test_a_negative_bound_beside_a_fixed_cost_warns():
    network = phflow.Network()
    network.add_node("a", supply=-3)
    network.add_node("b", supply=3)
    network.add_edge("a", "b", fixed_cost=50)
    network.add_edge("b", "a", cost=2)
    model = phflow.build(network)
    model.flow["a->b"].setlb(-10)
    with pytest.warns(phflow.InputWarning, match=r"flow\['?a->b'?\] may now be negative"):
        assert phflow.solve(model).model_objective == 0
    network.set_edge("a->b", lower=-10)
    assert phflow.solve(phflow.build(network)).objective == pytest.approx(6)


def test_an_edge_that_was_barred_to_a_commodity_can_be_opened_over_time():
    network = to_a_zone(horizon=1)
    network.add_edge("a", "b", id="rail", cost=1)
    network.add_edge("z", "b", cost=-0.5)
    network.add_commodity("j", {"a": 3, "b": -3}, cost={"rail": None})
    model = phflow.build(network, "phs", step=1)
    for (edge, commodity, _), flow in model.commodity_flow.items():
        if commodity == "j":
            flow.setub(2 if edge == "rail" else 1)
    result = phflow.solve(model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(2 + 2 + 0.5))


@pytest.mark.parametrize(
    ("formulation", "horizon", "method"),
    [
        ("mcnf", None, None),
        ("mcnf", None, "simplex"),
        ("phs", None, None),
        ("mcnf", 1, None),
        ("phs", 1, None),
    ],
)
def test_a_negative_bound_that_escapes_a_throughput_warns(formulation, horizon, method):
    nodes = {"s": 5, "v": {"throughput": 1}, "t": -5}
    network = network_of(nodes, ("s", "v", {}), ("t", "v", {}), ("s", "t", {"cost": 10}), horizon=horizon)
    model = phflow.build(network, formulation, **({"step": 1} if horizon else {}))
    flows = model.initial_flow if (formulation, horizon) == ("phs", None) else model.flow
    for index in (index for index in flows if "t->v" in str(index)):
        flows[index].setlb(-5)
    with pytest.warns(phflow.InputWarning, match="t->v.* may now be negative"):
        phflow.solve(model, method)


def test_an_unbounded_model_is_called_so_beside_congestion():
    curved = {"congestion": {"coefficient": 1, "power": 2}}
    network = network_of(
        dict.fromkeys("abc", 0), ("a", "b", {"cost": -1}), ("b", "a", {}), ("b", "c", curved)
    )
    with pytest.raises(phflow.UnboundedError, match="a->b"):
        phflow.solve(phflow.build(network))
