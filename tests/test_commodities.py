"""Many commodities, by every method: against closed forms, published optima and a solver of our own."""

import inspect
import math
import pickle
import warnings
from dataclasses import replace

import commodity_networks
import networkx as nx
import numpy as np
import pyomo.environ as pyo
import pytest
import roads
from conftest import THREE, expected, network_of, pyomos_highs, shared
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import phflow
from phflow.checks.commodities import check_shares
from phflow.deadline import Deadline
from phflow.methods.adjoint import commodities as by_adjoint
from phflow.methods.paths import program
from phflow.network.commodities import Shares
from phflow.program.solution import Solution


def linear_time(slope):
    return {"coefficient": slope / 2, "power": 2}


def bridge(**data):
    """6 go from a to c and 4 from b to d. The bridge saves the first 4 a unit, and the others 7."""
    network = network_of(
        dict.fromkeys("abmncd", 0),
        *[(tail, head, {"cost": 1}) for tail, head in ("am", "bm", "nc", "nd")],
        ("m", "n", {"id": "bridge", "cost": 1, "capacity": 7} | data),
        ("a", "c", {"cost": 7}),
        ("b", "d", {"cost": 10}),
    )
    network.add_trips({("a", "c"): 6, ("b", "d"): 4})
    return network


def braess(cars=6):
    times = {"sa": (0, 10), "at": (50, 1), "sb": (50, 1), "bt": (0, 10), "ab": (10, 1)}
    edges = [
        (*ends, {"cost": cost, "congestion": linear_time(slope)}) for ends, (cost, slope) in times.items()
    ]
    network = network_of(dict.fromkeys("sabt", 0), *edges)
    network.add_trips({("s", "t"): cars})
    return network


def by_paths(network, **options):
    return phflow.solve(network, "lp", engine="arrays", **options)


WAYS = {
    "lp": lambda network: phflow.solve(network, "lp"),
    "by edges": lambda network: phflow.solve(network, "lp", engine="arrays"),
    "by paths": by_paths,
    "adjoint": lambda network: phflow.solve(network, "adjoint"),
    "direct": lambda network: phflow.solve(network, "direct"),
    "mcnf": lambda network: phflow.solve(phflow.build(network)),
    "phs": lambda network: phflow.solve(phflow.build(network, "phs")),
}
each_way = pytest.mark.parametrize("solve", WAYS.values(), ids=list(WAYS))


@each_way
def test_a_shared_capacity_goes_to_who_gains_most(solve):
    result = solve(bridge())
    assert (result.status, result.objective) == ("optimal", pytest.approx(7 * 3 + 3 * 7))
    assert result.commodity_flow.loc["bridge"].to_dict() == pytest.approx({"a": 3, "b": 4})
    assert result.commodity_flow.sum(axis=1).to_dict() == pytest.approx(result.flow.to_dict())
    assert result.tolls[result.tolls.abs() > 1e-6].to_dict() == pytest.approx({"bridge": 4})
    assert result.trip_costs.to_dict() == pytest.approx({("a", "c"): 7, ("b", "d"): 7})
    assert result.prices["b"].dropna().to_dict() == pytest.approx({"b": 7, "m": 6, "n": 1, "c": 0, "d": 0})
    paths = {(path.commodity, "".join(path.nodes)): path.amount for path in result.paths()}
    assert paths == pytest.approx({("a", "amnc"): 3, ("a", "ac"): 3, ("b", "bmnd"): 4})


@each_way
def test_braess(solve):
    result = solve(braess())
    assert result.objective == pytest.approx(386)
    assert result.flow.tolist() == pytest.approx([4, 2, 2, 4, 2], abs=1e-3)
    assert result.trip_costs["s", "t"] == pytest.approx(92, abs=1e-2)


@each_way
def test_opposite_trips_do_not_cancel(solve):
    network = network_of({"a": 0, "b": 0}, ("a", "b", {"cost": 2}), ("b", "a", {"cost": 3}))
    network.add_trips({("a", "b"): 5, ("b", "a"): 5, ("a", "a"): 9})
    result = solve(network)
    assert result.objective == pytest.approx(25)
    assert result.trip_costs.to_dict() == pytest.approx({("a", "a"): 0, ("a", "b"): 2, ("b", "a"): 3})


@each_way
def test_own_costs_replace_those_of_the_edge(solve):
    network = network_of(dict.fromkeys("ab", 0), *[("a", "b", {"id": k, "cost": k}) for k in (1, 2, 5)])
    network.add_commodity("coal", {"a": 1, "b": -1})
    network.add_commodity("milk", {"a": 2, "b": -2}, cost={1: None, 2: 6, 5: 4})
    result = solve(network)
    assert result.objective == pytest.approx(1 + 2 * 4)
    assert result.trip_costs.to_dict() == pytest.approx({("a", "b", "coal"): 1, ("a", "b", "milk"): 4})


def assert_agrees(case, solves):
    least = commodity_networks.reference(case)
    for solve in solves:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", phflow.InputWarning)  # of edges that are used both ways
            if least is None or least == -math.inf:
                with pytest.raises(phflow.InfeasibleError if least is None else phflow.UnboundedError):
                    solve(case.network())
                continue
            result = solve(case.network())
        size = max(abs(x) for supply, _ in case.commodities() for x in supply.values())
        assert (result.status, result.objective) == ("optimal", pytest.approx(least, 2e-6, 1e-6 * size))


@given(st.integers(0, 10**6))
def test_random_networks_of_every_kind(seed):
    assert_agrees(commodity_networks.drawn(seed), WAYS.values())


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from(commodity_networks.DISCRETE))
def test_random_networks_with_decisions(seed, decision):
    case = commodity_networks.drawn(seed, {decision, "capacity", "own costs", "zones"})
    assert_agrees(case, [WAYS["lp"], WAYS["mcnf"]])


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_wardrop_by_networkx(seed):
    """Each used path costs what the shortest does, with the tolls; and the paths add up to the trips."""
    case = commodity_networks.drawn(seed, {"congestion", "capacity", "free", "zones"})
    if commodity_networks.reference(case) is None:
        return
    result, graph = phflow.solve(case.network(), "adjoint", tolerance=1e-8), nx.MultiDiGraph()
    times = {}
    for k, (tail, head, data) in enumerate(case.edges):
        a, p = data.get("congestion", {"coefficient": 0, "power": 1}).values()
        times[k] = data["cost"] + a * p * result.flow[k] ** (p - 1) + result.tolls[k]
        graph.add_edges_from([(tail, head, {"weight": times[k]})] * (data.get("capacity") != 0))
    for (origin, destination), amount in case.trips.items():
        passable = [
            v for v, data in case.nodes.items() if data.get("through", True) or v in (origin, destination)
        ]
        least = nx.dijkstra_path_length(graph.subgraph(passable), origin, destination)
        own = [path for path in result.paths() if (path.origin, path.destination) == (origin, destination)]
        assert result.trip_costs[origin, destination] == pytest.approx(least, abs=1e-9)
        assert sum(path.amount for path in own) == pytest.approx(amount)
        paid = sum(path.amount * sum(times[k] for k in path.edges) for path in own)
        assert paid / amount == pytest.approx(least, 1e-3, 1e-3)
        assert all(set(path.nodes) <= set(passable) for path in own)


@pytest.mark.parametrize("row", expected("instances", "tntp_net"))
def test_published_equilibria(row):
    network = phflow.read(row["path"])
    result = phflow.solve(network, tolerance=1e-10)
    assert (result.status, result.method) == ("optimal", "adjoint")
    assert result.objective == pytest.approx(float(row["objective"]), rel=1e-9)
    published = np.loadtxt(str(row["path"]).replace("_net.", "_flow."), skiprows=1)[:, 2]
    is_unique = network.edges.congestion.notna().to_numpy()
    assert result.flow.to_numpy()[is_unique] == pytest.approx(published[is_unique], abs=0.5, rel=1e-4)
    assert len(result.paths()) < 2 * len(network.trips)


@pytest.mark.parametrize("row", expected("instances", "commodities"))
def test_published_optima_with_shared_capacities(row):
    result = phflow.solve(phflow.read(row["path"]))
    assert (result.status, result.objective) == ("optimal", pytest.approx(float(row["objective"]), rel=1e-8))


def test_sioux_falls_by_all_three():
    comparison = phflow.compare(phflow.read(shared("instances/tntp/SiouxFalls_net.tntp")))
    assert comparison.table.status.tolist() == ["optimal"] * 3
    assert comparison.table.objective.tolist() == pytest.approx([4231335.28710744] * 3)


def test_the_plain_rule_is_frank_and_wolfe():
    network, flows = roads.city(6, 12, load=2), []
    with pytest.warns(phflow.LimitWarning):
        plain = phflow.solve(
            network, rule="plain", max_iterations=60, callback=lambda row: flows.append(row.flow)
        )
    assert plain.status == "limit" and 1e-6 < plain.gap < 1e-1
    assert plain.bound <= phflow.solve(network, tolerance=1e-10).objective <= plain.objective
    # Its second iterate lies towards the flow on the shortest paths under the times of the first.
    times, frozen = network.edges.cost.copy(), network.copy()
    for edge, jam in network.edges.congestion.dropna().items():
        times[edge] += jam["coefficient"] * jam["power"] * flows[0][edge] ** (jam["power"] - 1)
    for edge, time in times.items():
        frozen.set_edge(edge, cost=time, congestion=None)
    target = flows[0] + (flows[1] - flows[0]) / plain.history.step[0]
    assert target @ times == pytest.approx(phflow.solve(frozen, "lp").objective)


def test_the_gradient_comes_from_the_adjoint(monkeypatch):
    """With a false one the descent ends elsewhere, and the check says so."""
    true = by_adjoint.TotalFlowControl.backward
    monkeypatch.setattr(
        by_adjoint.TotalFlowControl, "backward", lambda *given: true(*given) + np.eye(6)[0] * 9
    )
    with pytest.warns(phflow.LimitWarning):
        assert phflow.solve(braess()).status == "limit"


@pytest.mark.parametrize("load", [1, 3])
def test_a_city_to_ten_digits_in_few_rounds_and_paths(load):
    network = roads.city(10, 25, load)
    result = phflow.solve(network, tolerance=1e-10)
    assert result.status == "optimal" and result.iterations < 60
    assert result.variables < 3 * len(network.trips)


@pytest.mark.parametrize("power", [1.1, 1.5])
def test_a_travel_time_that_is_a_root_of_the_flow(power):
    """The first road takes 1 + x^(power − 1), and the second always 3."""
    first = {"cost": 1, "congestion": {"coefficient": 1 / power, "power": power}}
    network = network_of({"a": 0, "b": 0}, ("a", "b", first), ("a", "b", {"cost": 3}))
    network.add_trips({("a", "b"): 5000})
    assert phflow.solve(network, tolerance=1e-10).flow.iloc[0] == pytest.approx(
        2 ** (1 / (power - 1)), rel=1e-3
    )


@pytest.mark.parametrize("method", THREE)
def test_a_function_with_a_pole_at_the_capacity(method):
    """Two queues x/(u − x). Their slopes are equal where the spare rooms are as the roots of u."""
    network = network_of(
        {"a": 0, "b": 0},
        *[("a", "b", {"capacity": u, "congestion": lambda x, u=u: x / (u - x)}) for u in (4, 9)],
    )
    network.add_trips({("a", "b"): 8})
    assert phflow.solve(network, method).flow.tolist() == pytest.approx([2, 6], abs=1e-2)


def capped_city():
    network = roads.city(8, 16)
    flow = phflow.solve(network).flow[network.edges.congestion.notna()]
    for edge, amount in flow.nlargest(6).items():
        network.set_edge(edge, capacity=0.8 * amount)
    return network


@pytest.mark.parametrize("patience", [20, -1])
def test_capacities_beside_congestion(patience, monkeypatch):
    """By tolls in the search; and by the LP, which takes over when patience ends."""
    monkeypatch.setattr(by_adjoint, "_PATIENCE", patience)
    network, flows = capped_city(), []
    result = phflow.solve(network, tolerance=1e-9, callback=lambda row: flows.append(row.flow))
    other = phflow.solve(network, "direct")
    assert (result.status, result.solver) == ("optimal", "dijkstra" if patience > 0 else "highs")
    assert result.objective == pytest.approx(other.objective, rel=1e-8)
    assert result.tolls.tolist() == pytest.approx(other.tolls.tolist(), abs=5e-3)
    assert result.tolls.max() > 0.1
    assert all((flow <= network.edges.capacity * (1 + 1e-9)).all() for flow in flows)


def test_path_generation_equals_highs_by_edges():
    network = roads.freight(7, 14)
    result = phflow.solve(network)
    assert result.objective == pytest.approx(roads.by_edges(network), rel=1e-9)
    assert result.tolls.any() and result.variables < len(network.edges) * 14 / 3


def test_the_default_method():
    assert [phflow.solve(network).method for network in (bridge(), braess())] == ["lp", "adjoint"]
    with pytest.warns(phflow.LimitWarning):
        assert phflow.solve(braess(), segments=3).method == "lp"


# ---- The check ----


def residuals_of(network, flows, prices):
    shares = Shares(sparse.csr_array(np.array(flows, dtype=float)), np.array(prices, dtype=float), {})
    return check_shares(network._network_data, Solution(values={}, prices={}, shares=shares), convex=True)


def test_the_check_sees_commodities_that_change_places():
    """The totals are those of a feasible flow, but a's trips end at d."""
    found = residuals_of(
        bridge(capacity=10), [[6, 0, 2, 4, 6, 0, 0], [0, 4, 4, 0, 4, 0, 0]], [1] * 5 + [7, 10]
    )
    assert found.violation > 0.1 and "is out of balance" in found.place


def test_no_prices_make_a_poor_flow_look_optimal():
    poor, draw = [[6, 0, 6, 0, 6, 0, 0], [0, 1, 0, 1, 1, 0, 3]], np.random.default_rng(0)
    for prices in ([1] * 5 + [7, 10], [1, 1, 1, 1, 8, 7, 10], *draw.uniform(-3, 12, (30, 7))):
        found = residuals_of(bridge(), poor, prices)
        assert (found.violation, found.cost) == (0, 51)
        assert found.cost - found.gap * found.size <= 42 + 1e-9


@pytest.mark.parametrize(
    ("flows", "fault"),
    [
        ([[3, 0, 3, 0, 3, 3, 0], [0, 4, 0, 4, 4, 0, 0]], "where it may not go"),
        ([[6, 0, 6, 0, 6, 0, 0], [0, 4, 0, 4, 4, 0, 0]], "outside its bounds"),
        ([[-1, 0, -1, 0, -1, 7, 0], [0, 4, 0, 4, 4, 0, 0]], "less than nothing"),
    ],
)
def test_the_check_names_other_faults(flows, fault):
    network = bridge()
    network.set_node("m", through="may not" not in fault)
    assert fault in residuals_of(network, flows, np.ones(7)).place


def test_an_answer_that_fails_the_check_is_no_result(monkeypatch):
    true = program.PricedRouting.shares
    monkeypatch.setattr(
        program.PricedRouting, "shares", lambda *given: true(*given)._replace(flows=true(*given).flows / 2)
    )
    with pytest.raises(phflow.SolverError, match="fails the check: commodity 's'"):
        phflow.solve(braess())


# ---- No answer ----


@each_way
def test_an_unreachable_destination_is_named(solve):
    network = bridge()
    network.add_trips({("a", "b"): 2})
    with pytest.raises(phflow.InfeasibleError, match="no path leads from 'a' to 'b'") as caught:
        solve(network)
    assert (caught.value.nodes, caught.value.shortfall) == (("b",), 2)


@each_way
@pytest.mark.parametrize("congestion", [None, linear_time(1)])
def test_a_capacity_that_cannot_suffice_is_named(solve, congestion):
    network = bridge(congestion=congestion)
    network.remove_edge("a->c")
    network.set_edge("b->d", capacity=1)
    with pytest.raises(phflow.InfeasibleError, match="capacity of edges 'bridge', 'b->d'") as caught:
        solve(network)
    assert (caught.value.edges, caught.value.shortfall) == (("bridge", "b->d"), pytest.approx(2))


def test_a_large_overload_is_proven_by_few_edges(monkeypatch):
    monkeypatch.setattr(program, "_QUICKLY_SOLVED", 0)
    network = roads.freight(6, 10)
    leaving = network.edges.index[network.edges["tail"] == 1]
    for edge in leaving:
        network.set_edge(edge, capacity=1)
    with pytest.raises(phflow.InfeasibleError) as caught:
        phflow.solve(network)
    assert set(caught.value.edges) == set(leaving)
    assert caught.value.shortfall == pytest.approx(network.trips.query("origin == 1").amount.sum() - 2)


@each_way
def test_an_unbalanced_commodity_is_named(solve):
    network = bridge()
    network.add_commodity("oil", {"a": 3, "c": -2})
    with pytest.raises(phflow.InfeasibleError, match="commodity 'oil' is unbalanced by 1"):
        solve(network)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda net: (setattr(net, "horizon", 3), net.set_edge("bridge", friction=1)),
            r"a pipe \(edge 'bridge'\)",
        ),
        (
            lambda net: (setattr(net, "horizon", 3), net.set_node("m", reservoir={"initial": 1})),
            r"final stock \(node 'm'\)",
        ),
        (lambda net: net.set_edge("bridge", lower=-1), r"a negative lower bound \(edge 'bridge'\)"),
        (lambda net: net.set_node("m", input={}), r"an input \(node 'm'\)"),
        (lambda net: net.set_node("m", supply=1), r"own supply \(node 'm'\)"),
    ],
)
def test_what_does_not_go_with_commodities_is_refused_by_name(change, message):
    change(network := bridge())
    for use in (phflow.solve, phflow.build, phflow.compare, lambda net: phflow.time_expanded(net, 1)):
        with pytest.raises(phflow.InputError, match=message):
            use(network)


def test_other_refusals():
    for call, message in (
        (lambda: phflow.solve(bridge(), "simplex"), "cannot represent many commodities; 'lp' can"),
        (lambda: phflow.solve(bridge(), solver="lemon"), "one commodity"),
        (lambda: phflow.solve(braess(), start=[3, 3, 3, 3, 0]), "which commodity"),
        (lambda: phflow.solve(bridge(congestion=linear_time(-0.1)), "adjoint"), "not convex.*'direct' can"),
        (lambda: phflow.solve(bridge()).sensitivity(), "tolls"),
        (lambda: phflow.solve(bridge()).reduced_costs, "tolls"),
        (lambda: phflow.solve(phflow.example()).trip_costs, "trips or commodities"),
        (lambda: phflow.Network().add_part("town", bridge()), "whole network"),
        (lambda: bridge().add_commodity("a", {}), "also stands for the trips"),
        (lambda: bridge().add_commodity("oil", {"z": 1}), "commodity 'oil': unknown node 'z'"),
        (lambda: bridge().add_commodity("oil", {}, {"brige": 1}), "did you mean 'bridge'"),
        (lambda: phflow.solve(network_of({"a": {"through": False}})), "needs trips or commodities"),
    ):
        with pytest.raises(phflow.InputError, match=message):
            call()


def test_a_cost_that_is_not_convex_gives_a_local_optimum():
    result = phflow.solve(bridge(congestion=linear_time(-0.1)), "direct")
    assert (result.status, result.objective) == ("locally optimal", pytest.approx(42 - 0.05 * 49))


@pytest.mark.parametrize("method", THREE)
@pytest.mark.parametrize("looks", [0, 3, 12])
def test_a_time_limit_leaves_a_feasible_flow_and_a_true_bound(method, looks, monkeypatch):
    network, seen = capped_city(), iter(range(10**6))
    least = phflow.solve(network).objective

    class Clock(Deadline):
        passed = property(lambda self: next(seen) >= looks)

    monkeypatch.setattr(phflow.solving.driver, "start_clock", lambda limit: Clock())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", phflow.LimitWarning)
        result = phflow.solve(network, method, time_limit=1)
    assert result.violation < 1e-6 and result.bound <= least * (1 + 1e-9)
    assert result.status == "limit" or (looks and result.objective == pytest.approx(least))


def test_a_solver_goes_to_the_methods_that_take_one():
    assert [result.solver for result in phflow.compare(braess(), solver="highs").values()] == [
        "highs",
        "highs",
        "dijkstra",
    ]


def test_compare_does_not_wait_for_hours(monkeypatch):
    monkeypatch.setattr("phflow.analysis.compare._MOST_FLOWS", 4)
    assert list(phflow.compare(braess())) == ["adjoint"]
    assert list(phflow.compare(bridge())) == ["lp", "adjoint"]
    assert len(phflow.compare(braess(), time_limit=600)) == 3


# ---- Models ----

both_models = pytest.mark.parametrize("formulation", ["mcnf", "phs"])


@both_models
def test_a_row_on_one_commodity(formulation):
    model = phflow.build(bridge(), formulation)
    model.fair = pyo.Constraint(expr=model.commodity_flow["bridge", "b"] <= 1)
    result = phflow.solve(model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(7 * 3 + 3 * 10))
    with pytest.raises(phflow.InputError, match="cannot honour the edit of 'fair'"):
        phflow.solve(model, "adjoint")


@both_models
@pytest.mark.parametrize("method", [None, "adjoint"])
def test_edited_data_reach_every_method(formulation, method):
    network = bridge()
    network.add_commodity("oil", {"a": 1, "c": -1}, cost={"a->c": 9})
    model = phflow.build(network, formulation)
    model.supply["b", "b"], model.supply["d", "b"] = 2, -2
    model.cost["a->c"], model.commodity_cost["a->c", "oil"] = 8, 2
    (model.flow if formulation == "mcnf" else model.initial_flow)["bridge"].setub(6)
    assert phflow.solve(model, method).objective == pytest.approx(6 * 3 + 2 * 8 + 2)
    assert model.commodity_flow["bridge", "a"].value == pytest.approx(4)


@both_models
def test_bounds_and_balances_may_be_edited(formulation):
    model = phflow.build(bridge(congestion=linear_time(1e-3)), formulation)
    model.commodity_flow["bridge", "b"].fix(0)
    assert phflow.solve(model).objective == pytest.approx(6 * 3 + 40 + 0.018)
    model.supply["a", "a"] = 7
    with pytest.raises(phflow.InfeasibleError, match="'a' is unbalanced"):
        phflow.solve(model)
    model.balance["c", "a"].deactivate()
    assert phflow.solve(model).objective == pytest.approx(7 * 3 + 40 + 0.0245)


def test_a_row_on_the_totals_shows_as_a_toll():
    model = phflow.build(bridge(capacity=None))
    model.cordon = pyo.Constraint(expr=model.flow["a->m"] + model.flow["b->m"] <= 7)
    result = phflow.solve(model)
    assert result.trip_costs.tolist() == pytest.approx([7, 7])


@both_models
def test_the_model_suits_pyomos_own_solvers(formulation, tmp_path):
    model = pickle.loads(pickle.dumps(phflow.build(bridge(), formulation).clone()))
    pyomos_highs().solve(model)
    assert pyo.value(model.total_cost) == pytest.approx(42)
    assert phflow.result_of(model).status == "optimal"
    phflow.export(model, tmp_path / "model.lp")
    assert "commodity_flow(bridge,a)" in (tmp_path / "model.lp").read_text()


def test_the_links_of_fixed_costs_hold_all_commodities():
    """Netted, these trips would leave the supplies at 0."""
    network = network_of(dict.fromkeys("ab", 0), ("a", "b", {"fixed_cost": 4}), ("b", "a", {"fixed_cost": 5}))
    network.add_trips({("a", "b"): 3, ("b", "a"): 3})
    pyomos_highs().solve(model := phflow.build(network))
    assert pyo.value(model.total_cost) == pytest.approx(9)


# ---- With the rest of phflow ----


def test_changing_a_network_with_trips():
    network = bridge()
    network.add_commodity("oil", {"a": 1, "c": -1}, cost={"a->c": 0})
    found = phflow.sweep(
        network, {"wide": {"edges": {"bridge": {"capacity": 10}}}, "gone": {"nodes": {"b": None}}}
    )
    assert found.table.objective.tolist() == pytest.approx([30, 18])
    twin = network.copy()
    twin.remove_edge("a->c")
    twin.add_trips({("b", "d"): 1})
    assert phflow.solve(twin).objective == pytest.approx(7 * 3 + 5 * 10)
    assert pickle.loads(pickle.dumps(phflow.solve(network))).trip_costs["b", "d", "b"] == pytest.approx(7)


@pytest.mark.parametrize("method", THREE)
def test_trips_between_parts(method):
    town = network_of(dict.fromkeys("ab", 0), ("a", "b", {"cost": 1}), ("b", "a", {"cost": 2}))
    town.add_port("gate", "b")
    region = phflow.Network()
    for name in ("east", "west"):
        region.add_part(name, town)
    region.join("east.gate", "west.gate")
    region.add_trips({("east.a", "west.a"): 2, ("west.a", "east.b"): 1})
    result = phflow.solve(region, method)
    assert (result.objective, result.part("west").cost) == pytest.approx((7, 5))
    assert result.commodity_flow.iloc[-1].tolist() == pytest.approx([2, -1])


def test_a_throughput_has_a_toll_too():
    network = bridge(capacity=None)
    network.set_node("m", throughput=7)
    result = phflow.solve(network)
    assert result.tolls.filter(like="m (throughput").sum() == pytest.approx(4)
    assert list(result.flow.index) == list(network.edges.index)


def test_a_shortest_path_sets_trips_aside_and_keeps_out_of_zones():
    network = bridge()
    assert phflow.shortest_path(network, "a", "c").objective == 3
    for node in "amc":
        network.set_node(node, through=False)
    assert phflow.shortest_path(network, "a", "c").objective == 7
    assert phflow.shortest_path(network, "m", "c").objective == 2


# ---- The price of anarchy ----


@pytest.mark.parametrize("method", THREE)
def test_the_price_of_anarchy_of_braess(method):
    found = phflow.price_of_anarchy(braess(), method)
    assert found.table.total_cost.tolist() == pytest.approx([552, 498], rel=1e-4)
    assert found.tolls.tolist() == pytest.approx([30, 3, 3, 30, 0], abs=1e-2)
    assert found.edges.optimum_time.tolist() == pytest.approx([30, 53, 53, 30, 10], abs=1e-2)
    assert "price of anarchy: 1.108" in repr(found)


@pytest.mark.parametrize("degree", [1, 4])
@pytest.mark.parametrize("has_trips", [True, False])
def test_pigous_example_meets_its_closed_form(degree, has_trips):
    jam = {"congestion": {"coefficient": 1 / (degree + 1), "power": degree + 1}}
    network = network_of({"a": 1 - has_trips, "b": has_trips - 1}, ("a", "b", jam), ("a", "b", {"cost": 1}))
    network.add_trips({("a", "b"): int(has_trips)})
    ratio = 1 / (1 - degree * (degree + 1) ** (-(degree + 1) / degree))
    assert phflow.price_of_anarchy(network).ratio == pytest.approx(ratio, rel=1e-4)


def test_marginal_tolls_make_the_optimum_an_equilibrium():
    network = roads.city(6, 10, load=2)
    found = phflow.price_of_anarchy(network, tolerance=1e-10)
    for edge, cost in (network.edges.cost + found.tolls).items():
        network.set_edge(edge, cost=cost)
    is_unique = network.edges.congestion.notna()
    tolled = phflow.solve(network, tolerance=1e-10).flow[is_unique]
    assert found.ratio > 1.001
    assert tolled.tolist() == pytest.approx(found.optimum.flow[is_unique].tolist(), abs=2)


def test_a_network_that_states_the_system_optimum_has_the_same_price():
    network = braess()
    system = phflow.from_frames(network.edges, trips=network.trips)
    for edge, jam in network.edges.congestion.items():
        system.set_edge(edge, congestion={"coefficient": 2 * jam["coefficient"]})
    system._question = replace(system._question, system=True)
    assert phflow.price_of_anarchy(system).ratio == pytest.approx(552 / 498, rel=1e-4)


# ---- At the edges ----


@each_way
def test_commodities_that_need_not_move(solve):
    staying, idle = network_of({"a": 0, "b": 0}, ("a", "b", {"cost": 2})), network_of({"a": 0})
    staying.add_trips({("a", "a"): 3})
    idle.add_commodity("oil", {})
    assert solve(staying).trip_costs.to_dict() == {("a", "a"): 0}
    for network in (staying, idle):
        result = solve(network)
        assert (result.status, result.objective, result.paths()) == (
            "optimal",
            pytest.approx(0, abs=1e-8),
            [],
        )
    idle.add_node("b")
    idle.add_trips({("a", "b"): 1})
    with pytest.raises(phflow.InfeasibleError, match="no path"):
        solve(idle)


@each_way
@pytest.mark.parametrize("congestion", [None, linear_time(1e-7)])
def test_a_tiny_trip_beside_huge_ones_arrives(solve, congestion):
    network = bridge(capacity=7e6, congestion=congestion)
    network.add_trips({("a", "c"): 6e6, ("b", "d"): 4e6, ("a", "d"): 1e-3, ("m", "n"): 1e-3})
    flows = solve(network).commodity_flow
    assert (flows.loc["n->d", "a"], flows.loc["bridge", "m"]) == pytest.approx((1e-3, 1e-3), abs=1e-4)


def test_whole_supplies_must_add_up_exactly():
    network = bridge()
    network.add_commodity("oil", {"a": 10**11 + 1, "c": -(10**11)})
    with pytest.raises(phflow.InfeasibleError, match="unbalanced by 1 "):
        phflow.solve(network)


def test_an_edit_of_the_table_of_trips_is_not_lost_in_silence():
    network = bridge()
    network.trips["amount"] = 1
    with pytest.warns(phflow.InputWarning, match="trips was edited"):
        assert phflow.solve(network).objective == 42
    trips = network.trips
    trips["amount"] *= 2
    with pytest.warns(phflow.InputWarning, match="trips was edited"):
        assert phflow.solve(network).objective == 42
    assert phflow.solve(phflow.from_frames(network.edges, trips=trips)).objective == 21 + 12 * 7 + 10


def test_a_supply_that_opens_a_closed_zone_is_an_edit_of_the_model():
    network = bridge()
    network.set_node("b", through=False)
    model = phflow.build(network)
    model.supply["a", "a"], model.supply["b", "a"] = 5, 1
    with pytest.raises(phflow.InputError, match=r"cannot honour the edit of 'supply\[b,a\]'"):
        phflow.solve(model, "adjoint")
    model.commodity_flow["b->m", "a"].setub(None)
    assert phflow.solve(model).objective == pytest.approx(42)


def test_any_result_can_be_inspected():
    """A table that does not apply is absent, and raises nothing at a program that looks at all members."""
    for network in (phflow.example(), phflow.example("production_plan"), bridge()):
        members = dict(inspect.getmembers(phflow.solve(network)))
        assert "objective" in members and "cut" not in members
        assert ("trip_costs" in members) == (not network.trips.empty)
