"""What phflow adds to a network must follow the user's edits, and stay out of the way of the user's names."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from conftest import THREE, ferry_and_bridge, network_of, pyomos_highs

import phflow
import phflow.reductions
from phflow.program.solution import changed_values
from phflow.reductions.reduction import Reduction


@pytest.mark.parametrize(
    ("formulation", "method"), [("mcnf", None), ("phs", None), ("mcnf", "simplex"), ("mcnf", "adjoint")]
)
@pytest.mark.parametrize("stock", [20, 70, 100])
def test_any_supply_may_stay_in_a_transportation_model(stock, formulation, method):
    costs = pd.DataFrame([[4, 6], [9, 3]], index=["a", "b"], columns=["x", "y"])
    model = phflow.build(phflow.transportation(costs, [40, 30], [35, 20]), formulation)
    model.supply["b"] = stock
    result = phflow.solve(model, method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(35 * 4 + 20 * 3))
    assert result.unused.to_dict() == pytest.approx({"a": 5, "b": stock - 20}, abs=1e-6)


@pytest.mark.parametrize("horizon", [None, 2])
@pytest.mark.parametrize("formulation", ["mcnf", "phs"])
def test_unmet_demand_follows_a_supply_that_grows_or_changes_its_sign(formulation, horizon):
    network = network_of(
        {"well": 100, "farm": -10, "inn": 0}, ("well", "farm", {"cost": 80}), horizon=horizon
    )
    model = phflow.build(network, formulation, unmet=50, **({"elements": 1} if horizon else {}))
    is_expanded, length = horizon and formulation == "mcnf", horizon or 1
    for node, supply in (("farm", -30), ("inn", -1)):
        model.supply[f"{node}@0" if is_expanded else node] = supply * (length if is_expanded else 1)
    result = phflow.solve(model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(31 * 50 * length))
    assert list(result.unmet.axes[-1]) == ["farm", "inn"]
    if formulation == "mcnf":  # the bounds are the model's own, so any solver sees them
        pyomos_highs().solve(model)
        assert model.objective() == pytest.approx(31 * 50 * length)


def test_a_bound_on_unmet_demand_is_an_edit():
    model = phflow.build(network_of({"well": 100, "farm": -10}, ("well", "farm", {"cost": 80})), unmet=50)
    model.flow["farm (unmet)"].setub(4)
    assert phflow.solve(model).objective == pytest.approx(4 * 50 + 6 * 80)
    with pytest.raises(phflow.InputError, match=r"farm \(unmet\)"):
        phflow.solve(model, "simplex")


@pytest.mark.parametrize("method", THREE)
def test_unmet_charges_the_shorter_side_of_an_assignment(method):
    hours = pd.DataFrame([[3, 8, 6], [2, 4, 9]])
    for table in (hours, hours.T):
        assert [
            phflow.solve(phflow.assignment(table), method, unmet=x).objective for x in (100, 2.5)
        ] == pytest.approx([7, 4.5])


@pytest.mark.parametrize("method", ["adjoint", "simplex"])
def test_a_start_lists_only_the_users_edges(method):
    assert phflow.solve(ferry_and_bridge(), method, start=[0, 9], unmet=100).objective == pytest.approx(34)


def test_a_row_that_does_not_bind_leaves_the_prices_as_they_were():
    model = phflow.build(ferry_and_bridge())
    model.idle = pyo.Constraint(expr=model.flow["ferry"] + model.flow["bridge"] <= 500)
    assert phflow.solve(model).prices.to_dict() == pytest.approx({"a": 6, "b": 0})


@pytest.mark.parametrize("name", ["split", "piece", "flow", "in_use", "charged"])
def test_a_component_of_the_users_block_is_never_replaced(name):
    model = pyo.ConcreteModel()
    model.site = pyo.Block()
    model.site.add_component(name, own := pyo.Var())
    network = ferry_and_bridge({"congestion": {"coefficient": 1, "power": 2}, "fixed_cost": 1})
    with pytest.raises(phflow.InputError, match=f"would replace: '{name}'"):
        phflow.build(network, block=model.site)
    assert list(model.site.component_objects()) == [own]


@pytest.mark.parametrize("name", ["tank (stock)", "tank (input)", "outside (absorbs)"])
def test_an_edge_may_have_the_name_of_something_that_phflow_adds(name):
    nodes = {
        "tank": {"reservoir": {"initial": 6, "final": 0}, "input": {"cost": 1}},
        "outside": {"reservoir": {}},
    }
    network = network_of(
        nodes, ("tank", "outside", {"id": name, "cost": 1, "capacity": 2, "gain": 0.5}), horizon=4
    )
    for problem in (
        network,
        phflow.build(network, step=1),
        phflow.build(network, "phs"),
        phflow.time_expanded(network, 1),
    ):
        assert phflow.solve(problem).objective == pytest.approx(6)


@pytest.mark.parametrize("form", [phflow.build, lambda network: phflow.time_expanded(network, 1)])
def test_decimal_supplies_balance_over_time(form):
    network = network_of(
        {"a": 0.1, "b": 0.2, "c": -0.3}, ("a", "c", {"cost": 1}), ("b", "c", {"cost": 2}), horizon=2
    )
    assert phflow.solve(form(network)).objective == pytest.approx(2 * (0.1 + 0.4))


def test_a_node_that_is_cut_off_is_infeasible_with_decimal_supplies():
    network = network_of({"a": -1.3, "b": 2.825, "c": 3.734, "d": -5.259}, ("b", "a", {"cost": 1}), horizon=8)
    with pytest.raises(phflow.InfeasibleError):
        phflow.solve(network)


def test_no_method_solves_a_model_without_its_ramps():
    nodes = {"plant": {"input": {"cost": 1, "ramp": 1}}, "town": -1}
    model = phflow.build(network_of(nodes, ("plant", "town", {}), horizon=2), step=1)
    with pytest.raises(phflow.InputError, match="cannot honour the ramps"):
        phflow.solve(model, "adjoint")


def test_an_infeasible_network_names_the_smaller_side_of_its_cut():
    towns = {f"town {k}": -1 for k in range(50)}
    network = network_of(
        {"well": 50, "main": 0, **towns},
        ("well", "main", {"capacity": 40}),
        *(("main", v, {}) for v in towns),
    )
    with pytest.raises(phflow.InfeasibleError, match="node 'well' is left with a surplus of 10") as error:
        phflow.solve(network)
    assert (error.value.nodes, error.value.edges) == (("well",), ("well->main",))


@pytest.mark.parametrize("method", THREE)
def test_a_grid_that_would_not_fit_in_memory_is_refused_with_its_size(method, monkeypatch):
    monkeypatch.setattr("phflow.program.matrices.machine_memory", lambda: 16 * 2**30)
    network = network_of(dict.fromkeys(range(60), 0), *((v, v + 1, {}) for v in range(59)), horizon=900_000)
    with pytest.raises(phflow.InputError, match="900,000 time steps the network has 53,100,000 variables"):
        phflow.solve(network, method, step=1)


def test_looking_up_results_builds_each_table_once(monkeypatch):
    result, built = phflow.solve(ferry_and_bridge()), []
    quantity = type(result)._quantity
    monkeypatch.setattr(type(result), "_quantity", lambda *given: built.append(given[1]) or quantity(*given))
    changed = result.flow
    changed["ferry"], changed.index.name = 0, "boat"
    assert [result.flow["ferry"], result.flow.index.name, result.prices["a"], result.prices["b"]] == [
        5,
        "edge",
        6,
        0,
    ]
    assert built == ["flow", "prices"]


def with_every_rewrite(**settings):
    """Of 9 units, 4 pass m and go back over its two-way edge to b, at 0.25 each. The rest pay 1."""
    nodes = {"a": 9, "m": {"throughput": 4}, "b": -9}
    edges = ("a", "m", {}), ("b", "m", {"two_way": True, "cost": 0.25}), ("a", "b", {"cost": 1})
    return network_of(nodes, *edges, **settings)


def spoil(monkeypatch, name, network=None, solution=None):
    """Make a reduction faulty, by changing the network that it returns or the solution that it restores."""
    reduce = getattr(phflow.reductions, name)

    def faulty(original):
        reduced, invert = reduce(original)
        return Reduction(
            network(reduced) if network else reduced, lambda x: solution(invert(x)) if solution else invert(x)
        )

    monkeypatch.setattr(phflow.reductions, name, faulty)


def scaled(column, factor):
    return lambda network: network.with_edges(**{column: factor * getattr(network.edges, column)})


@pytest.mark.parametrize("question", [phflow.solve, lambda network: phflow.maximum_flow(network, "a", "b")])
def test_the_check_reads_a_throughput_from_the_users_network(monkeypatch, question):
    network = with_every_rewrite()
    network.set_edge("a->b", capacity=5)
    assert question(network).flow["b->m"] == -4
    spoil(monkeypatch, "split_nodes", scaled("capacity", np.array([1, 1, 1, 1, 2, 2])))
    with pytest.raises(phflow.SolverError, match="8 passes node 'm', more than its throughput"):
        question(network)


@pytest.mark.parametrize("commodities", [False, True])
@pytest.mark.parametrize(
    ("name", "fault"),
    [("split_nodes", scaled("capacity", 0.5)), ("add_reverse_edges", scaled("cost", np.array([1, 1, 1, 8])))],
)
def test_a_rewrite_that_cuts_off_the_optimum_gives_no_optimal_result(monkeypatch, name, fault, commodities):
    network = with_every_rewrite()
    if commodities:
        for node in "ab":
            network.set_node(node, supply=0)
        network.add_commodity("k", {"a": 9, "b": -9})
    assert phflow.solve(network).objective == pytest.approx(6)
    spoil(monkeypatch, name, fault)
    with pytest.warns(phflow.LimitWarning):
        result = phflow.solve(network, engine="arrays")
    assert result.status == "limit" and result.bound <= 6 < result.objective


@pytest.mark.parametrize("horizon", [None, 2])
def test_an_inverse_that_loses_the_sign_fails_the_check(monkeypatch, horizon):
    def unsigned(solution):
        return solution.with_values(flow=changed_values(solution.flow, np.abs))

    spoil(monkeypatch, "add_reverse_edges", solution=unsigned)
    network = with_every_rewrite(horizon=horizon)
    if horizon is None:
        with pytest.raises(phflow.SolverError, match="than its throughput"):
            phflow.solve(network)
    else:
        with pytest.warns(phflow.LimitWarning, match="than its throughput"):
            assert phflow.solve(network, elements=2).status == "limit"


def test_a_path_through_a_zone_fails_the_check(monkeypatch):
    nodes = {"a": 0, "z": {"through": False}, "b": 0}
    network = network_of(nodes, ("a", "z", {}), ("z", "b", {}), ("a", "b", {"cost": 1}))
    assert phflow.shortest_path(network, "a", "b").objective == 1
    monkeypatch.setattr(phflow.reductions, "close_zones", Reduction)
    with pytest.raises(phflow.SolverError, match="outside its bounds"):
        phflow.shortest_path(network, "a", "b")


@pytest.mark.parametrize(
    "edit", [lambda m: m.piece_cost["ferry", 1].set_value(9), lambda m: m.piece["ferry", 2].fix(0)]
)
def test_an_edit_of_the_pieces_is_refused_and_not_undone(edit):
    model = phflow.build(ferry_and_bridge({"congestion": {"coefficient": 1, "power": 2}}))
    assert [phflow.solve(model).objective for _ in range(2)] == pytest.approx([50, 50])
    edit(model)
    with pytest.raises(phflow.InputError, match="was changed, but phflow solves the true congestion curve"):
        phflow.solve(model)


@pytest.mark.parametrize("commodity", [None, {}, {"size": 0.5}])
def test_the_gap_counts_a_negative_cycle_that_only_a_throughput_limits(commodity):
    ends = {"s": 1, "t": -1}
    nodes = {**(ends if commodity is None else dict.fromkeys(ends, 0)), "a": {"throughput": 1e9}, "b": 0}
    network = network_of(nodes, ("s", "t", {"cost": 1e6}), ("a", "b", {"cost": -1e-3}), ("b", "a", {}))
    if commodity is not None:
        network.add_commodity("k", ends, **commodity)
    least = phflow.solve(network).objective
    with pytest.warns(phflow.LimitWarning):
        hurried = phflow.solve(network, time_limit=0)
    assert hurried.status == "limit"
    assert hurried.bound <= least + 1e-3 < hurried.objective


def test_throughputs_set_the_scale_of_the_gap_where_there_is_no_supply():
    out = {"cost": -2, "capacity": 1e12, "congestion": {"coefficient": 1, "power": 2}}
    nodes = {"a": {"throughput": 1}, "b": {"throughput": 0.5}}
    network = network_of(nodes, ("a", "b", out), ("b", "a", {"capacity": 1e12}))
    assert phflow.solve(network).objective == pytest.approx(-0.75)
    with pytest.warns(phflow.LimitWarning):
        assert phflow.solve(network, time_limit=0).status == "limit"


@pytest.mark.parametrize("unmet", [None, 50])
def test_a_rolling_horizon_warns_of_flow_in_both_directions(unmet):
    price = {"times": [0, 2], "values": [3, -1], "interpolation": "step"}
    nodes = {"a": {"input": {"cost": price}}, "b": -1}
    network = network_of(nodes, ("a", "b", {"two_way": True, "gain": 0.9, "capacity": 5}), horizon=4)
    with pytest.warns(phflow.InputWarning, match="both directions"):
        result = phflow.solve(network, step=1, window=2, unmet=unmet)
    # For two hours 1/0.9 is bought at 3. Then 5 go out and 3.5 back, of which 3.15 arrive: 1.85 earn 1.
    assert result.objective == pytest.approx(2 * 3 / 0.9 - 2 * 1.85)


@pytest.mark.parametrize("method", THREE)
@pytest.mark.parametrize(("supply", "fault"), [(3, "surplus of 2"), (1, "short by 2")])
def test_supplies_that_do_not_balance_over_time_are_infeasible(supply, fault, method):
    with pytest.raises(phflow.InfeasibleError, match=fault):
        phflow.solve(network_of({"a": supply, "b": -2}, ("a", "b", {}), horizon=2), method)


def test_a_maximum_flow_in_whole_numbers_has_a_cut_below_a_fractional_capacity():
    network = network_of({"a": 0, "b": 0}, ("a", "b", {"capacity": 1.5, "integer": True}))
    result = phflow.maximum_flow(network, "a", "b")
    assert (result.status, result.objective, result.cut) == ("optimal", 1, ["a->b"])


def test_a_path_ignores_a_lower_bound_at_a_zone():
    nodes = {"a": 0, "b": 0, "z": {"through": False}}
    network = network_of(nodes, ("a", "b", {"cost": 2}), ("a", "z", {"lower": 1}))
    assert phflow.shortest_path(network, "a", "b").objective == 2
