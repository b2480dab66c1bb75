"""Scenarios: each against a solve of its own, here and on workers."""

import io
import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import random_networks
import small_networks
from conftest import JAMMED, THREE, by_hour, ferry_and_bridge, shared, waterworks
from families import random_network
from hypothesis import given
from hypothesis import strategies as st
from test_parts import ON_THIS_MACHINE

import phflow
from phflow import progress
from phflow.methods.shared import workers
from phflow.solvers import restart

STRIKES = {
    "strike": {"edges": {"ferry": {"capacity": 0}}},
    "storm": {"edges": {"ferry": {"capacity": 0}, "bridge": {"capacity": 2}}},
    "toll": {"edges": {"bridge": {"cost": 7}}},
    "boom": {"nodes": {"a": {"supply": 10}, "b": {"supply": -10}}},
    "sunk": {"edges": {"ferry": None}},
    "as it is": {},
}
pytestmark = pytest.mark.filterwarnings("ignore:.*in both directions at once")


@pytest.mark.parametrize("method", [*THREE, "simplex"])
def test_one_table_with_an_infeasible_row(method):
    sweep = phflow.sweep(net := ferry_and_bridge(), STRIKES, method)
    assert sweep.table.objective.tolist() == pytest.approx([54, np.nan, 38, 40, 54, 34], nan_ok=True)
    assert sweep.table.status.tolist() == ["optimal", "infeasible", *["optimal"] * 4]
    assert sweep.table.change["strike"] == pytest.approx(20)
    assert "short by 7" in sweep.table.message["storm"]
    assert sweep["strike"].flow.tolist() == pytest.approx([0, 9])
    assert ("storm" in sweep, sweep.get("storm"), len(sweep), sweep.base.method) == (False, None, 5, method)
    with pytest.raises(phflow.InfeasibleError) as caught:
        sweep["storm"]
    assert caught.value.shortfall == 7
    assert phflow.solve(net).objective == 34


def check_scenarios(seed, features):
    rng = np.random.default_rng(seed)
    nodes, edges = small_networks.description(seed, features, negative=seed % 2)
    scenarios, truth = {}, []
    for k in range(8):
        edge, (giver, taker) = (
            list(edges)[rng.integers(len(edges))],
            rng.choice(len(nodes), 2, replace=False).tolist(),
        )
        change = [{"capacity": 0, "lower": 0}, {"cost": rng.integers(-4, 9) / 2}, {"capacity": None}][k % 3]
        moved = {v: {"supply": nodes[v]["supply"] + x} for v, x in ((giver, 0.5), (taker, -0.5)) if k > 4}
        scenarios[k] = {"edges": {edge: change}, "nodes": moved}
        changed = {v: data | moved.get(v, {}) for v, data in nodes.items()}
        truth.append(small_networks.optimum(changed, small_networks.with_edge(edges, edge, **change)))
    table = phflow.sweep(small_networks.network(nodes, edges), scenarios).table
    found = table.objective.fillna(table.status.map({"infeasible": np.inf, "unbounded": -np.inf}))
    assert found.tolist() == pytest.approx(truth, abs=1e-8)


@given(st.integers(0, 10**6), st.sets(st.sampled_from(["two_way", "lower", "throughput", "input", "gain"])))
def test_scenarios_against_an_lp_of_their_own(seed, features):
    check_scenarios(seed, features)


@pytest.mark.parametrize("name", [None, "netgen_8_08a.min", "goto_8_08a.min"])
def test_closing_the_busiest_edges_starts_from_the_base_and_is_exact(name, monkeypatch):
    net = phflow.read(shared(f"instances/dimacs/{name}")) if name else random_network(3000)
    closures = {
        edge: {"edges": {edge: {"capacity": 0}}} for edge in phflow.solve(net).flow.nlargest(12).index
    }
    repaired, reoptimize = [], restart.reoptimize
    monkeypatch.setattr(
        restart, "reoptimize", lambda *start: repaired.append(reoptimize(*start)) or repaired[-1]
    )
    sweep = phflow.sweep(net, closures)
    assert [solution is not None for solution in repaired] == [True] * 12
    for edge, (objective, status) in sweep.table[["objective", "status"]].iterrows():
        (closed := net.copy()).set_edge(edge, capacity=0)
        if status == "infeasible":
            with pytest.raises(phflow.InfeasibleError) as caught:
                phflow.solve(closed)
            assert str(caught.value).startswith(sweep.table.message[edge])
        else:
            assert (objective, sweep[edge].gap) == (phflow.solve(closed).objective, 0)
            assert sweep[edge].prices.max() <= net.edges.cost.sum()


@pytest.mark.parametrize("method", THREE)
def test_no_solve_where_the_base_answer_stays_optimal(method):
    static = phflow.sweep(
        ferry_and_bridge(JAMMED), {k: {"edges": {"bridge": {"capacity": k}}} for k in (8, 4)}, method
    )
    timed = phflow.sweep(
        waterworks(), {k: {"nodes": {"tank": {"reservoir": {"capacity": k}}}} for k in (8, 0)}, method
    )
    assert [bool(result.solver) for result in (*static.values(), *timed.values())] == [
        False,
        True,
        False,
        True,
    ]
    assert [*static.table.objective, *timed.table.objective] == pytest.approx([45, 49, 15, 22], rel=1e-5)


def test_a_saving_far_below_the_tolerance_is_not_skipped():
    net = ferry_and_bridge({"capacity": 10**8}, amount=2 * 10**8)
    assert (
        phflow.sweep(net, {"wider": {"edges": {"ferry": {"capacity": 10**8 + 1}}}}).table.change["wider"]
        == -4
    )


@pytest.mark.parametrize("seed", range(1000, 1006))
def test_scenarios_over_time(seed):
    net = random_networks.network(seed)
    last = net.edges.index[-1]
    changes = [
        {"capacity": 0, "lower": 0},
        {"cost": by_hour(0, 3, 1)},
        {"transit": 0.5},
        {"ramp": 1},
        {"gain": 0.9},
    ]
    sweep = phflow.sweep(
        net, {k: {"edges": {last: change}} for k, change in enumerate(changes)}, tolerance=1e-3
    )
    for k, change in enumerate(changes):
        (changed := net.copy()).set_edge(last, **change)
        assert sweep[k].objective == pytest.approx(phflow.solve(changed, tolerance=1e-3).objective, rel=2e-3)


def test_faults_are_named_before_anything_is_solved():
    solved = []
    for scenario, words in (
        ({"edges": {"fery": {"cost": 1}}}, "scenario 'bad': unknown edge 'fery'"),
        ({"ferry": {"cost": 1}}, "unknown scenario key 'ferry'"),
        ({"edges": {"ferry": 0}}, "the change of 'ferry' must be like"),
        ({"edges": {"ferry": {"transit": 1}}}, "transit needs a horizon"),
    ):
        with pytest.raises(phflow.InputError, match=words):
            phflow.sweep(ferry_and_bridge(), {"good": {}, "bad": scenario}, callback=solved.append)
    assert not solved


def test_an_infeasible_base_a_refusal_and_a_limit_stop_nothing():
    scenarios = {"open": {"edges": {"bridge": {"capacity": None}}}, "jam": {"edges": {"ferry": JAMMED}}}
    sweep = phflow.sweep(ferry_and_bridge(bridge={"capacity": 0}), scenarios, "simplex")
    assert sweep.table.status.tolist() == ["optimal", "error"]
    with pytest.raises(phflow.InfeasibleError):
        _ = sweep.base
    with pytest.warns(phflow.LimitWarning, match="scenario 'jam': stopped by"):
        assert phflow.sweep(ferry_and_bridge(), scenarios, segments=2).table.status["jam"] == "limit"


def test_a_start_is_for_the_base_alone():
    assert phflow.sweep(ferry_and_bridge(), STRIKES, "simplex", start=[5, 4])["strike"].objective == 54


def test_progress_counts_the_scenarios(monkeypatch):
    terminal, stages = io.StringIO(), []
    monkeypatch.setattr(terminal, "isatty", lambda: True, raising=False)
    monkeypatch.setattr("sys.stderr", terminal)
    phflow.sweep(ferry_and_bridge(), STRIKES, callback=lambda _: stages.append(progress._shown.get().stage))
    assert stages[:2] == ["solving the base", "solving scenario 1 of 6"]


def closures(count=12):
    net = random_network(3000)
    return net, {
        edge: {"edges": {edge: {"capacity": 0}}} for edge in phflow.solve(net).flow.nlargest(count).index
    }


class Counting(ThreadPoolExecutor):
    sent = 0

    def submit(self, *task):
        self.sent += len(pickle.dumps(task))
        return super().submit(*task)


def test_the_network_travels_in_no_task_unless_a_worker_cannot_read_it(monkeypatch):
    net, scenarios = closures()
    here = phflow.sweep(net, scenarios).table
    with Counting(1) as pool:
        pd.testing.assert_frame_equal(phflow.sweep(net, scenarios, executor=pool).table, here)
    assert pool.sent < len(pickle.dumps(net)) / 10
    monkeypatch.setattr(workers, "_opened", {})
    monkeypatch.setattr(Path, "read_bytes", lambda _: b"another machine's file")
    with Counting(1) as pool:
        pd.testing.assert_frame_equal(phflow.sweep(net, scenarios, executor=pool).table, here)


def test_a_process_pool_gives_whole_results():
    net = ferry_and_bridge({"two_way": True}, {"congestion": lambda x: x**2 / 8})
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there, timed = (
            phflow.sweep(net, STRIKES, executor=pool),
            phflow.sweep(waterworks(), {0: {}}, executor=pool),
        )
    here = phflow.sweep(net, STRIKES)
    pd.testing.assert_frame_equal(there.table, here.table)
    pd.testing.assert_frame_equal(there["toll"].sensitivity(), here["toll"].sensitivity())
    with pytest.raises(phflow.InfeasibleError):
        there["storm"]
    assert timed[0].at(2).stock["tank"] == pytest.approx(2)


def test_a_dask_cluster_gives_the_same_table_though_a_worker_is_killed(tmp_path):
    from distributed import Client, LocalCluster

    net, scenarios = closures()
    parent, victim = os.getpid(), str(tmp_path / "victim")

    def die_once(_):
        if os.getpid() != parent:
            try:
                os.mkdir(victim)
            except FileExistsError:
                return
            os._exit(1)

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **ON_THIS_MACHINE) as cluster,
        Client(cluster) as client,
    ):
        there = phflow.sweep(net, scenarios, executor=client, callback=die_once)
    assert os.path.isdir(victim)
    pd.testing.assert_frame_equal(there.table, phflow.sweep(net, scenarios).table)


TABLE = """Scenario;Edge;Node;Capacity;Cost;Supply;Demand
=strike;ferry;;0;;;
storm;ferry;;0;;;
;bridge;;2;;;
wide;ferry;;inf;2,5;;
boom;;a;;;10;
boom;;b;;;;10
"""


def test_the_command(cli, file, tmp_path):
    phflow.write(ferry_and_bridge(), path := tmp_path / "net.json")
    status, report, _ = cli(
        "sweep", path, table := file(TABLE, "s.csv"), "--json", "--output", tmp_path / "out.csv"
    )
    assert (status, [row["objective"] for row in report["scenarios"]]) == (0, [54, None, 22.5, 40])
    assert pd.read_csv(tmp_path / "out.csv").scenario[0] == "'=strike"
    assert "storm - infeasible -" in " ".join(
        cli("sweep", path, table, "--output", tmp_path / "out.xlsx")[1].split()
    )
    assert pd.read_excel(tmp_path / "out.xlsx").scenario[0] == "=strike"
    assert cli("sweep", path, table, "--output", table)[0] == 2
    numbered = file("p min 2 1\nn 1 3\nn 2 -3\na 1 2 0 9 1\n")
    by_ends = file("```\nscenario,from,to,cost,Notes\n2030,1,2,4,dear\n```\n", "ends.csv")
    assert cli("sweep", numbered, by_ends, "--json", "--workers", 1)[1]["scenarios"][-1]["objective"] == 12


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("wide;ferry", "wide;fery", "line 5: unknown edge 'fery'"),
        ("Cost", "Colour", "line 1: column 'Colour' is unknown"),
        ("Cost", "Cost (k€)", "has a unit"),
        ("boom;;a;;", "boom;;a;3;", "line 6: column 'Capacity' does not apply to nodes"),
        (";bridge;;2", ";ferry;;2", "line 4: this scenario has set the capacity to 0 already"),
        (";bridge;;2", ";bridge;;", "line 4: it gives no new value"),
        (";bridge;;2", ";;;2", "line 4: it names no edge or node"),
        ("Supply", "Ramp", "line 6: node 'a' has no input"),
        ("boom;;b", "Boom;;b", "line 7: is the scenario 'Boom' the same as 'boom'"),
        ("2,5", "cheap", "line 5: Cost must be a number"),
    ],
)
def test_faults_in_a_table_of_scenarios(cli, file, tmp_path, old, new, words):
    phflow.write(ferry_and_bridge(), path := tmp_path / "net.json")
    status, _, errors = cli("sweep", path, file(TABLE.replace(old, new), "s.csv"))
    assert (status, "s.csv: " in errors, words in errors) == (2, True, True), errors
