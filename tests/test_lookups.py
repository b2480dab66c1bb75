"""Look-ups and edits in a loop; the tables as copies; supply that may stay through edits."""

import contextlib
import pickle
import random
from collections import Counter

import pandas as pd
import pytest
from lookups import LOOPS, ring, with_parts, with_trips

import phflow
from phflow.io import json_format
from phflow.network import listing, store
from phflow.network.composition import Assembly
from phflow.network.table import Table


@pytest.fixture
def rebuilds(monkeypatch):
    """Count the calls of all that takes a pass over the network."""
    counts = Counter()

    def count(owner, name):
        def counted(*arguments, **keywords):
            counts[name] += 1
            return original(*arguments, **keywords)

        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, counted)

    count(listing, "_from_columns")
    count(store, "spell_edge_ids")
    count(Table, "without")
    count(Table, "__copy__")
    count(Assembly, "_flattened")
    count(pd.DataFrame, "set_axis")
    return counts


@pytest.mark.parametrize("make", [ring, with_parts])
@pytest.mark.parametrize("loop", LOOPS)
def test_a_loop_rebuilds_nothing_after_its_first_step(make, loop, rebuilds):
    net = make(200)
    first, *others = list(zip(net.nodes.index, net.edges.index, strict=True))[:20]
    LOOPS[loop](net, *first)
    assert rebuilds["_from_columns"] == 2
    rebuilds.clear()
    for v, e in others:
        LOOPS[loop](net, v, e)
    assert not rebuilds


def test_the_trips_are_listed_once_until_they_change():
    net = with_trips(5)
    assert net.trips._listing is net.trips._listing
    net.trips.loc[0, "amount"] = 9
    net.add_trips({("v0", "v1"): 2})
    assert net.trips.amount.tolist() == [1, 3, 1, 1, 1]


def test_a_table_shows_the_network_as_it_was_when_it_was_taken():
    net = ring(4)
    before = net.edges
    net.set_edge("v0->v1", cost=50)
    net.remove_edge("v1->v2")
    after = net.edges
    net.remove_edge("v2->v3")
    assert (before.at["v0->v1", "cost"], before.loc["v1->v2"].cost, after.at["v2->v3", "cost"]) == (1, 2, 3)
    assert (before.cost.tolist(), after.cost.tolist()) == ([1, 2, 3, 4], [50, 3, 4])
    with pytest.raises(KeyError):
        net.edges.loc["v1->v2"]
    with pytest.raises(phflow.InputError, match="unknown edge"):
        net.remove_edge("v1->v2")


@pytest.mark.parametrize(
    "edit",
    [
        "table.loc['v0', 'supply'] = 5",
        "table.loc['v0']['supply'] = 5",
        "table['own'] = 1",
        "table.index.name = 'town'",
        "table.columns.name = 'key'",
        "table.loc['v0'].index.name = 'key'",
        "table.sort_index(ascending=False, inplace=True)",
        "table.at['v0', 'position'][0] = 5",
        "table.position.iloc[1].reverse()",
        "table.loc['v2'].reservoir.update(capacity=1)",
    ],
)
@pytest.mark.filterwarnings("ignore:(?s).*(chained|copy)")
def test_an_edit_of_a_table_leaves_later_tables_alone(edit):
    net, twin = ring(3), ring(3)
    for network in (net, twin):
        network.set_node("v2", reservoir={"capacity": 4})
    exec(edit, {"table": net.nodes})
    pd.testing.assert_frame_equal(net.nodes, twin.nodes)


SERIES = {"times": [0, 4], "values": [1, 2]}
OF_EDGES = [
    *({"cost": 3}, {"cost": SERIES}, {"capacity": 7}, {"fixed_cost": 2}, {"fixed_cost": 0}, {"gain": 0.5}),
    *({"integer": True}, {"integer": False}, {"friction": 1, "pump": {"cost": 2}}, {"pump": None}),
    *({"congestion": {"coefficient": 2, "power": 2}}, {"congestion": None}),
]
OF_NODES = [
    *({"supply": 2}, {"supply": SERIES}, {"position": [1, 2]}, {"position": None}, {"through": False}),
    *({"reservoir": {"capacity": 3}}, {"reservoir": None}, {"input": {"cost": 1}}, {"input": None}),
]


def nested(chance, depth):
    net = phflow.Network(horizon=4)
    for node in "abc":
        net.add_node(node, **chance.choice(OF_NODES))
    for _ in range(6):
        net.add_edge(*chance.sample("abc", 2), **chance.choice(OF_EDGES))
    net.add_port("in", "a")
    net.add_port("out", "b")
    if depth:
        part = nested(chance, depth - 1)
        net.add_part("p", part)
        net.add_part("q", part)
        net.join("p.out", "q.in", cost=1)
        net.join("c", chance.choice(["p.in", "a"]))
    return net


@pytest.mark.parametrize("seed", range(30))
def test_edits_in_a_row_give_what_they_give_on_a_network_that_is_saved_after_each(seed):
    chance = random.Random(seed)
    net = nested(chance, seed % 3)
    saved = first = json_format.dump(original := net.copy())
    for _ in range(15):
        fresh = json_format.parse(saved)
        pd.testing.assert_frame_equal(net.edges, fresh.edges)
        pd.testing.assert_frame_equal(net.nodes, fresh.nodes)
        edge, node = chance.choice([*fresh.edges.index, "none"]), chance.choice(list(fresh.nodes.index))
        edits = [("set_edge", edge, chance.choice(OF_EDGES)), ("set_node", node, chance.choice(OF_NODES))]
        name, target, data = chance.choice(
            [*edits, ("remove_edge", edge, {})] * 4 + [("remove_node", node, {})]
        )
        for network in (net, fresh):
            with contextlib.suppress(phflow.InputError):
                getattr(network, name)(target, **data)
        saved = json_format.dump(fresh)
    assert json_format.dump(pickle.loads(pickle.dumps(net))) == json_format.dump(net) == saved != first
    assert json_format.dump(original) == first
    assert net._network_data.terminals == fresh._network_data.terminals
    assert net._network_data.controls.ids == fresh._network_data.controls.ids


def shipping(folder, demand_of_y=20):
    path = folder / "table.csv"
    path.write_text(f",x,y,Supply\na,4,6,40\nb,9,3,30\nDemand,35,{demand_of_y},\n")
    return phflow.read(path, keep_surplus=True)


def test_surplus_still_stays_in_the_scenarios_of_a_file_read_with_keep_surplus(tmp_path):
    scenarios = {
        "busy": {"nodes": {"x": {"supply": -40}}},
        "quiet": {"nodes": {"x": {"supply": -30}}},
        "ample": {"nodes": {"b": {"supply": 500}}},
        "closed": {"nodes": {"y": None}},
        "turned": {"nodes": {"y": {"supply": 8}}},
        "leaky": {"edges": {"b->y": {"gain": 0.8}}},
        "bought": {"nodes": {"x": {"input": {"cost": 1}}}},
        "short": {"nodes": {"x": {"supply": -51}}},
    }
    sweep = phflow.sweep(shipping(tmp_path), scenarios)
    assert sweep.table.status.tolist() == ["optimal"] * 7 + ["infeasible"]
    assert sweep.table.objective.tolist()[:7] == pytest.approx([220, 180, 200, 140, 140, 215, 95])
    kept = sweep["ample"].flow["b->surplus"], sweep["turned"].flow["y->surplus"]
    assert kept == pytest.approx((480, 8))


@pytest.mark.parametrize(("demand", "suffix"), [(20, ""), (20, "json"), (20, "min"), (35, ""), (35, "json")])
def test_surplus_follows_edits_also_if_there_was_none_and_after_saving(tmp_path, demand, suffix):
    net = shipping(tmp_path, demand)
    assert ("surplus" in net.nodes.index) == (demand == 20)
    if suffix:
        phflow.write(net, tmp_path / f"saved.{suffix}")
        net = phflow.read(tmp_path / f"saved.{suffix}")
    net.set_node("y", supply=-10)
    net.add_node("c", 50)
    net.add_edge("c", "x", cost=1)
    assert phflow.solve(net).objective == pytest.approx(35 * 1 + 10 * 3)


def test_a_supplier_keeps_no_more_than_its_supply_or_the_users_limit(tmp_path):
    net = shipping(tmp_path)
    net.set_node("a", supply=100)
    net.set_node("b", supply=2)
    net.add_edge("a", "b", cost=-1)
    assert phflow.solve(net).flow["b->surplus"] == pytest.approx(2)
    net.set_edge("b->surplus", capacity=1)
    net.set_node("b", supply=5)
    assert phflow.solve(net).flow["b->surplus"] == pytest.approx(1)


def test_a_surplus_node_of_ones_own_keeps_its_demand(tmp_path):
    net = phflow.Network()
    for node, supply in {"a": 5, "b": -3, "surplus": -2}.items():
        net.add_node(node, supply)
    net.add_edge("a", "b")
    net.add_edge("a", "surplus")
    phflow.write(net, tmp_path / "own.json")
    (net := phflow.read(tmp_path / "own.json")).set_node("b", supply=-1)
    assert net.nodes.supply["surplus"] == -2


def test_a_part_gets_no_surplus_node_when_it_supplies_the_whole(tmp_path):
    part, whole = shipping(tmp_path, 35), phflow.Network()
    part.add_port("out", "a")
    whole.add_part("p", part)
    whole.add_node("town", -5)
    whole.join("p.out", "town", cost=1)
    whole.set_node("p.a", supply=45)
    assert phflow.solve(whole).objective == pytest.approx(260 + 5)
