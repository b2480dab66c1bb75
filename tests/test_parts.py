"""Composition by ports, and solving the parts apart."""

import json
import math
import os
import signal
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, process
from multiprocessing import active_children, get_context

import evacuation
import pyomo.environ as pyo
import pytest
from conftest import THREE, network_of
from pyomo.core.expr import identify_variables
from pyomo.network import Arc, Port

import phflow
from phflow.methods.decomposed import coordination
from phflow.methods.shared import workers

ROAD = {"cost": 1, "congestion": {"coefficient": 0.1, "power": 2}}
LINK = {"cost": 0.5, "capacity": 3}


def district(timed):
    gate = {"reservoir": {"initial": 1, "cost": 0.2}} if timed else 0
    edges = [("west", "shop", ROAD), ("west", "east", ROAD), ("shop", "east", {"cost": 3})]
    return {"west": gate, "shop": -1, "east": 0}, edges


def composed(timed=False):
    """Two districts in a wing, and a third beside it."""
    nodes, edges = district(timed)
    part = network_of(nodes, *edges)
    part.add_port("in", "west")
    part.add_port("out", "east")
    wing = phflow.Network()
    wing.add_part("one", part)
    wing.add_part("two", part)
    wing.join("one.out", "two.in", **LINK)
    wing.add_port("in", "one.in")
    wing.add_port("out", "two.out")
    town = network_of({"depot": {"reservoir": {"initial": 20}} if timed else 3}, horizon=2 if timed else None)
    town.add_part("wing", wing)
    town.add_part("three", part)
    town.join("depot", "wing.in", cost=2, **{"transit": 0.25} if timed else {})
    town.join("wing.out", "three.in")
    return town


def flat(timed=False):
    nodes, edges = district(timed)
    names = ("wing.one", "wing.two", "three")
    return network_of(
        {"depot": {"reservoir": {"initial": 20}} if timed else 3}
        | {f"{n}.{v}": data for n in names for v, data in nodes.items()},
        *((f"{n}.{tail}", f"{n}.{head}", data) for n in names for tail, head, data in edges),
        ("wing.one.east", "wing.two.west", LINK),
        ("depot", "wing.one.west", {"cost": 2} | ({"transit": 0.25} if timed else {})),
        ("wing.two.east", "three.west", {"lower": -math.inf}),
        horizon=2 if timed else None,
    )


@pytest.mark.parametrize("method", [*THREE, "decomposed"])
@pytest.mark.parametrize("timed", [False, True], ids=["static", "over time"])
def test_composed_and_flat_agree(timed, method):
    options = {"tolerance": 1e-5 if timed else 1e-7, "engine": "arrays"}
    result = phflow.solve(composed(timed), method, **options)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(
        phflow.solve(flat(timed), "direct", **options).objective, rel=2 * options["tolerance"]
    )


@pytest.mark.parametrize("formulation", ["mcnf", "phs"])
@pytest.mark.parametrize("timed", [False, True], ids=["static", "over time"])
def test_the_model_has_a_block_per_part_joined_by_arcs(timed, formulation):
    model = phflow.build(composed(timed), formulation, **{"step": 0.25} if timed else {})
    inner = model.part["wing"].part["two"]
    assert list(inner.component_data_objects(Port))
    assert len(list(model.component_data_objects(Arc))) >= 5
    own = {id(variable) for variable in inner.component_data_objects(pyo.Var)}
    used = (variable for row in inner.balance.values() for variable in identify_variables(row.body))
    assert all(
        id(variable) in own or variable.parent_component().local_name.startswith("stock") for variable in used
    )
    twin = phflow.build(flat(timed), formulation, **{"step": 0.25} if timed else {})
    assert phflow.solve(model).objective == pytest.approx(phflow.solve(twin).objective, rel=1e-6)


def test_results_by_part_and_by_port():
    result = phflow.solve(composed(), "direct")
    assert result.part("three").flow.to_dict() == pytest.approx(
        {"west->shop": 1, "west->east": 0, "shop->east": 0}
    )
    assert result.part("three").cost == pytest.approx(1.1)
    assert result.part("wing").cost + result.part("three").cost + 3 * 2 == pytest.approx(result.objective)
    assert (
        result.port("wing.in").to_dict()
        == result.port("wing.one.in").to_dict()
        == pytest.approx({"wing.one.west": -3})
    )
    assert result.port("wing.out").item() == pytest.approx(1)
    arriving = phflow.solve(composed(timed=True), "direct", tolerance=1e-4).port("wing.in")
    assert arriving.loc[0].item() == 0 > arriving.min().item()
    with pytest.raises(phflow.InputError, match=r"did you mean 'wing\.out'"):
        result.port("wing.ot")


def test_port_errors_name_the_port():
    part = network_of({"a": 0, "b": 0})
    part.add_port("one", "a")
    part.add_port("both", ["a", "b"])
    whole = phflow.Network()
    for name in "pqr":
        whole.add_part(name, part)
    whole.join("p.one", "q.one")
    for ends, message in [
        (("p.both", "q.bth"), "unknown port or node 'q.bth'; did you mean 'q.both'"),
        (("r.one", "q.one"), "port 'q.one' is joined twice"),
        (("p.both", "r.one"), "'p.both' has size 2 but 'r.one' has size 1"),
    ]:
        with pytest.raises(phflow.InputError, match=message):
            whole.join(*ends)
    whole.join("p.both", "q.both", cost=1)
    assert list(whole.edges.index) == ["p.one->q.one", "p.both->q.both[0]", "p.both->q.both[1]"]


def test_a_tower_of_fifty_floors_is_a_short_file(tmp_path):
    tower = phflow.example("tower")
    assert len(tower.nodes) == 101
    assert phflow.solve(tower, "decomposed").objective == pytest.approx(phflow.solve(tower).objective)
    phflow.write(composed(timed=True), path := tmp_path / "town.json")
    assert len(json.loads(path.read_text())["parts"]) == 2
    assert phflow.read(path).edges.equals(composed(timed=True).edges)


def test_decomposed_explains_infeasibility_and_bounds_its_gap():
    town = composed()
    result = phflow.solve(town, "decomposed", tolerance=1e-2)
    optimum, feasible = phflow.solve(town, "direct").objective, result.history.query("gap < inf")
    assert (feasible.gap + 1e-8 >= (feasible.cost - optimum) / feasible.cost).all()
    town.add_node("far", -1)
    town.add_node("well", 1)
    town.add_edge("well", "far", capacity=0.5)
    with pytest.raises(phflow.InfeasibleError, match="'far' is short"):
        phflow.solve(town, "decomposed")


def test_equal_parts_share_one_model(monkeypatch):
    built, original = [], coordination.PartModel
    monkeypatch.setattr(coordination, "_kept", type(coordination._kept)())
    monkeypatch.setattr(coordination, "PartModel", lambda layout: built.append(layout) or original(layout))
    assert phflow.solve(phflow.example("tower"), "decomposed").iterations > 3
    assert len(built) == 2  # the floor, and the stairs between the floors


def evacuate(**options):
    return phflow.solve(evacuation.building(2), "decomposed", step=1, **options).objective


def at_iteration(number, action):
    done = []
    return lambda iterate: done.append(action()) if iterate.iteration == number and not done else None


@pytest.fixture
def pool():
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        yield pool
    for child in active_children():  # one that a failed test left behind would keep pytest from exiting
        child.kill()


def test_a_process_pool_and_the_death_of_its_worker(pool):
    assert evacuate(executor=pool) == pytest.approx(evacuate())
    victim = pool.submit(os.getpid).result()
    with pytest.raises(phflow.SolverError, match="a worker failed"):
        evacuate(executor=pool, callback=at_iteration(3, lambda: os.kill(victim, signal.SIGKILL)))


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="from Python 3.12 on, a pool always cleans up")
def test_a_pool_that_fails_to_clean_up_leaves_no_task_waiting_and_no_worker_running(pool, monkeypatch):
    def only_mark_as_broken(manager, cause):
        pool._broken = "a worker died"

    monkeypatch.setattr(process._ExecutorManagerThread, "terminate_broken", only_mark_as_broken)
    for task in [pool.submit(os.getpid) for _ in range(2)]:
        task.result()
    children = active_children()
    with pytest.raises(phflow.SolverError, match="a worker failed"):
        evacuate(executor=pool, callback=at_iteration(3, children[0].kill))
    for child in children:
        child.join(timeout=120)
    assert [child.is_alive() for child in children] == [False, False]


def test_a_batch_that_fails_once_is_tried_again():
    class Flaky(ThreadPoolExecutor):
        calls = 0

        def submit(self, *task):
            self.calls += 1
            return super().submit(*task) if self.calls != 7 else super().submit(math.sqrt, -1)

    with Flaky(2) as pool:
        assert evacuate(executor=pool) == pytest.approx(evacuate())
        assert pool.calls > 7


ON_THIS_MACHINE = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0, "silence_logs": 50}


def test_a_dask_cluster_with_a_worker_killed_midway():
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **ON_THIS_MACHINE) as cluster,
        Client(cluster) as client,
    ):
        here = evacuate()
        assert evacuate(executor=client) == pytest.approx(here)
        victim, killed = next(iter(client.run(os.getpid).values())), []

        def kill():
            os.kill(victim, signal.SIGKILL)
            killed.append(victim)

        assert evacuate(executor=client.get_executor(), callback=at_iteration(3, kill)) == pytest.approx(here)
        assert killed == [victim]


def test_a_dask_cluster_without_workers_is_not_waited_for(monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr(workers, "PATIENCE", 0.0)
    with (
        LocalCluster(n_workers=0, **ON_THIS_MACHINE) as cluster,
        Client(cluster) as client,
        pytest.raises(phflow.SolverError, match="no worker"),
    ):
        evacuate(executor=client)


@pytest.mark.parametrize("method", ["lp", "direct", "decomposed"])
def test_the_evacuation_script(method, monkeypatch, capsys):
    """From time 2 on, twelve leave per unit of time: 144 are out by 14, after 8 on average."""
    monkeypatch.setattr("sys.argv", ["evacuation.py", "--floors", "4", "--method", method, "--json"])
    evacuation.main()
    report = json.loads(capsys.readouterr().out)
    assert report["objective"] == pytest.approx(144 * 8, rel=1e-6)
    assert report["quickest"] == pytest.approx(14, rel=1e-4)
    assert report["west_stair_closed"]["objective"] == pytest.approx(144 * 11, rel=1e-6)
