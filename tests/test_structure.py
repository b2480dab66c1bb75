"""The structure of a linear program chooses its solver and its presolve. Huge costs act as bans."""

import subprocess
import sys
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import linear_sum_assignment, linprog

import phflow
from phflow.matrices import Incidence, Triplets
from phflow.network.graph import components
from phflow.solvers import by_scipy, highs, linear
from phflow.solvers.choice import SolverChoice
from phflow.solvers.linear import HIGHS, LinearSolver
from phflow.solvers.program import LinearProgram


@pytest.fixture
def scipy_at_any_size(monkeypatch):
    monkeypatch.setattr(linear, "_WORTH_SCIPY", 0)
    monkeypatch.setattr(by_scipy, "_LEAST_PAIRS_PER_ROW", 0)


def network_program(supply, tail, head, cost, lower=0.0, upper=np.inf):
    cost, lower, upper = (np.array(x, dtype=float) for x in np.broadcast_arrays(cost, lower, upper))
    supply = np.array(supply, dtype=float)
    matrix = Incidence(len(supply), np.array(tail), np.array(head), np.ones(len(cost)))
    return LinearProgram(cost, lower, upper, matrix, supply, supply)


def by_linprog(program):
    bounds, matrix = np.column_stack([program.lower, program.upper]), program.matrix.triplets().scipy()
    return linprog(
        program.cost, A_eq=matrix, b_eq=program.row_lower, bounds=bounds, options={"presolve": False}
    )


def assert_proven(program, solution):
    """The flow is feasible, and each arc is at the bound that its reduced cost calls for."""
    x, reduced = solution.x, program.cost - program.matrix.transposed_times(solution.dual)
    assert program.matrix.times(x) == pytest.approx(program.row_lower, abs=1e-9)
    assert np.all((program.lower <= x) & (x <= program.upper))
    assert np.all(reduced[x < program.upper] > -1e-9) and np.all(reduced[x > program.lower] < 1e-9)


def assert_agrees_with_linprog(program, solution):
    truth = by_linprog(program)
    assert solution.found == truth.success
    if solution.found:
        assert program.objective(solution.x) == pytest.approx(truth.fun, abs=1e-9)
        assert_proven(program, solution)


# ---- Assignments -----------------------------------------------------------------------------------


def random_assignment(random):
    """Square or not, with or without a root, in either direction, and with its nodes and arcs shuffled."""
    rows = random.integers(1, 12)
    columns = rows + random.choice([0, 0, 1, 2, 5])
    allowed = random.random((rows, columns)) < random.choice([0.3, 0.6, 1])
    allowed[0, 0] = True
    tail, head = np.nonzero(allowed)
    cost = random.choice([random.integers(-3, 4, len(tail)) / 10, random.normal(size=len(tail))])
    supply, head = [1] * rows + [-1] * columns, head + rows
    if columns > rows or random.random() < 0.5:
        tail, head = np.append(tail, [len(supply)] * columns), np.append(head, rows + np.arange(columns))
        supply, cost = [*supply, columns - rows], np.append(cost, np.zeros(columns))
    if random.random() < 0.5:
        supply, tail, head = np.negative(supply), head, tail
    node = random.permutation(len(supply))
    arc = random.permutation(len(tail)) if random.random() < 0.5 else np.arange(len(tail))
    supply, upper = np.array(supply)[np.argsort(node)], random.choice([1, 2, np.inf], len(arc))
    return network_program(supply, node[tail[arc]], node[head[arc]], cost[arc], upper=upper)


def test_assignments_go_to_scipy_and_come_back_with_prices(scipy_at_any_size):
    for seed in range(300):
        program = random_assignment(np.random.default_rng(seed))
        solution = LinearSolver().solve(program)
        assert (solution.solver == "scipy") == solution.found, seed
        assert_agrees_with_linprog(program, solution)


def with_one_change(program, random):
    matrix, arc = program.matrix, random.integers(len(program.cost))
    tail, head, cost, lower, upper, supply = map(
        np.array, (matrix.tail, matrix.head, program.cost, program.lower, program.upper, program.row_lower)
    )
    values = [tail, head, cost, lower, upper, supply][kind := random.integers(6)]
    if kind < 2:
        values[arc] = random.integers(matrix.rows)
    elif kind < 5:
        values[arc] = random.choice([-1, 0, 0.5, 1])
    else:
        np.add.at(supply, random.integers(matrix.rows, size=2), [1, -1])
    return network_program(supply, tail, head, cost, np.minimum(lower, upper), upper)


def test_what_is_almost_an_assignment_is_not_taken_for_one(scipy_at_any_size):
    for seed in range(500):
        random = np.random.default_rng(seed)
        program = with_one_change(random_assignment(random), random)
        assert_agrees_with_linprog(program, LinearSolver().solve(program))


def test_a_sparse_assignment_with_tied_decimal_costs_ends(scipy_at_any_size):
    """SciPy's sparse routine hangs on this one if it is given the square table."""
    random, count = np.random.default_rng(0), 1000
    pairs = np.append(random.integers(count**2, size=30 * count), np.arange(count) * (count + 1))
    row, column = np.divmod(np.unique(pairs), count)
    cost = sum(0.1 * random.integers(1, 30, count)[end] for end in (row, column))
    cost += 0.1 * random.integers(0, 3, len(row))
    program = network_program(np.repeat([1, -1], count), row, count + column, cost)
    assert_proven(program, LinearSolver().solve(program))


def test_a_named_solver_is_obeyed():
    row, column = np.divmod(np.arange(150**2), 150)
    program = network_program(np.repeat([1, -1], 150), row, 150 + column, row * column % 101)
    found = [LinearSolver(SolverChoice(name)).solve(program) for name in (None, "lemon", "highs")]
    assert [solution.solver for solution in found] == ["scipy", "lemon", "highs"]
    assert len({round(program.objective(solution.x), 6) for solution in found}) == 1


def test_small_questions_do_not_import_scipy():
    script = """if True:
        import sys, phflow
        phflow.solve(phflow.assignment([[i * j % 7 for i in range(60)] for j in range(60)]))
        phflow.maximum_flow(phflow.example(), "1", "4", engine="arrays")
        assert "scipy" not in sys.modules"""
    subprocess.run([sys.executable, "-c", script], check=True)


# ---- Maximum flows ---------------------------------------------------------------------------------


def random_circulation(random, unit=1.0):
    """With loops, parallel and two-way arcs, and arcs without a limit. The return arc is the last."""
    nodes, arcs = random.integers(2, 10), random.integers(1, 40)
    tail, head = random.integers(nodes, size=(2, arcs))
    upper = np.where(random.random(arcs) < 0.1, np.inf, random.integers(0, 9, arcs) * unit)
    lower = -unit * random.integers(0, 9, arcs) * (random.random(arcs) < 0.2)
    cost = np.append(np.zeros(arcs), -random.choice([1, 0.3]))
    return network_program(
        np.zeros(nodes), [*tail, 1], [*head, 0], cost, np.append(lower, 0), np.append(upper, np.inf)
    )


@pytest.mark.parametrize("unit", [1, 0.25, 2**27, 2**31])
def test_maximum_flows_go_to_scipy_where_they_fit_its_integers(unit, scipy_at_any_size):
    solvers = set()
    for seed in range(150):
        program = random_circulation(np.random.default_rng(seed), unit)
        truth = by_linprog(random_circulation(np.random.default_rng(seed)))
        solution = LinearSolver().solve(program)
        assert solution.found == truth.success
        if solution.found:
            assert program.objective(solution.x) == pytest.approx(unit * truth.fun)
            assert_proven(program, solution)
            solvers.add(solution.solver)
    assert "scipy" in solvers and (unit <= 1 or "lemon" in solvers)


def test_what_is_almost_a_maximum_flow_is_not_taken_for_one(scipy_at_any_size):
    for seed in range(400):
        random = np.random.default_rng(seed)
        program = with_one_change(random_circulation(random), random)
        program.upper[-1] = random.choice([3, np.inf])
        assert_agrees_with_linprog(program, LinearSolver().solve(program))


def test_a_large_maximum_flow_has_the_same_cut_by_scipy_as_by_lemon():
    random = np.random.default_rng(0)
    tail = random.integers(2000, size=21_000)
    head = (tail + random.integers(1, 2000, len(tail))) % 2000
    edges = pd.DataFrame({"tail": tail, "head": head, "capacity": random.integers(1, 99, len(tail))})
    network = phflow.from_frames(edges.assign(cost=0), pd.DataFrame({"id": range(2000), "supply": 0}))
    ours, lemon = (phflow.maximum_flow(network, 0, 1, solver=name) for name in (None, "lemon"))
    assert (ours.solver, ours.status, lemon.solver) == ("scipy", "optimal", "lemon")
    assert (ours.objective, ours.bound, ours.cut) == (lemon.objective, lemon.bound, lemon.cut)


@pytest.mark.parametrize("groups", [1, 2, 7])
def test_the_components_of_a_dense_network(groups):
    tail, head = np.random.default_rng(groups).integers(40, size=(2, 30_000))
    tail, head = (ends[tail % groups == head % groups] for ends in (tail, head))
    for count in (40, 41):
        graph = nx.Graph(zip(tail.tolist(), head.tolist(), strict=True))
        graph.add_nodes_from(range(count))
        smallest = [min(nx.node_connected_component(graph, node)) for node in range(count)]
        assert components(count, tail, head).tolist() == smallest


# ---- Presolve --------------------------------------------------------------------------------------


@pytest.fixture
def presolves(monkeypatch):
    """The setting of each run of HiGHS."""
    settings, run = [], highs.Highs._run

    def spy(self, deadline, presolve, is_quick):
        settings.append(presolve)
        return run(self, deadline, presolve, is_quick)

    monkeypatch.setattr(highs.Highs, "_run", spy)
    return settings


def with_side_constraint(program):
    count = len(program.cost)
    side = Triplets((1, count), np.zeros(count, dtype=int), np.arange(count), 1.0 + np.arange(count) % 3)
    return replace(
        program,
        matrix=Triplets.stacked([program.matrix.triplets(), side]),
        row_lower=np.append(program.row_lower, -np.inf),
        row_upper=np.append(program.row_upper, 35),
    )


def test_presolve_is_for_what_is_no_network(presolves):
    plain = network_program([5, 0, -4], [0, 1, 0], [1, 2, 2], [1, 1, 3])
    lossy = replace(plain, matrix=replace(plain.matrix, gain=np.array([0.5, 1, 1])))
    entries = lossy.matrix.triplets()
    for program, wish, setting in [
        (lossy, None, "off"),
        (replace(lossy, matrix=entries), None, "off"),
        (replace(lossy, matrix=entries + entries), None, "off"),
        (replace(lossy, matrix=replace(entries, value=np.abs(entries.value))), None, "on"),
        (with_side_constraint(lossy), None, "on"),
        (with_side_constraint(lossy), False, "off"),
        (lossy, True, "on"),
    ]:
        presolves.clear()
        LinearSolver(HIGHS, presolve=wish).solve(program)
        assert presolves == [setting]


def test_presolve_leaves_a_warm_start_warm():
    row, column = np.divmod(np.arange(400), 20)
    cost = np.random.default_rng(0).random(400)
    program = with_side_constraint(network_program(np.repeat([1, -1], 20), row, 20 + column, cost))
    solver = LinearSolver(HIGHS, presolve=None)
    assert solver.solve(program).iterations > 10
    assert solver.solve(replace(program, matrix=replace(program.matrix))).iterations == 0


# ---- Extreme numbers -------------------------------------------------------------------------------

BANS = [1e12, 1e15, 1e18, 1e20, 1e30]
ROUTES = [{}, {"solver": "lemon"}, {"solver": "highs", "engine": "arrays"}]


@pytest.mark.parametrize("options", ROUTES)
@pytest.mark.parametrize("ban", BANS)
def test_a_huge_cost_forbids_a_pair(ban, options):
    for seed in range(6):
        random = np.random.default_rng(seed)
        costs = random.integers(1, 30, (6, 6 + seed % 2)).astype(float)
        costs[(random.random(costs.shape) < 0.3 + seed / 10) & ~np.eye(*costs.shape, dtype=bool)] = np.inf
        result = phflow.solve(phflow.assignment(np.minimum(costs, ban)), **options)
        assert (result.status, result.objective) == ("optimal", costs[linear_sum_assignment(costs)].sum())


def test_scipy_takes_an_assignment_with_huge_costs(scipy_at_any_size):
    for seed in range(100):
        random = np.random.default_rng(seed)
        program = random_assignment(random)
        banned = (random.random(len(program.cost)) < 0.2) & (program.cost != 0)
        truth = by_linprog(replace(program, upper=np.where(banned, 0, program.upper)))
        program.cost[banned] = random.choice(BANS, banned.sum())
        solution = LinearSolver().solve(program)
        if truth.success:
            assert (solution.solver, program.objective(solution.x)) == ("scipy", pytest.approx(truth.fun))
            assert_proven(program, solution)


def banned_network(random, ban=None, **keys):
    """A ring and chords, of which half are banned: by this cost, or else by a capacity of 0."""
    network = phflow.Network()
    for node, supply in enumerate([7, 3, 0, 0, 0, 0, -4, -6]):
        network.add_node(node, supply=supply, **({"input": {"cost": 99}} if "gain" in keys else {}))
    for k in range(30):
        tail, head = (k, (k + 1) % 8) if k < 8 else random.choice(8, 2, replace=False).tolist()
        edge = {"cost": random.uniform(1, 9), "capacity": 20 if k < 8 else 4, **keys}
        if k >= 8 and random.random() < 0.5:
            edge |= {"cost": ban} if ban else {"capacity": 0}
        network.add_edge(tail, head, id=k, **edge)
    return network


@pytest.mark.parametrize("keys", [{}, {"gain": 0.9}, {"fixed_cost": 5}, {"integer": True}])
@pytest.mark.parametrize("ban", BANS)
def test_a_huge_cost_closes_an_edge(ban, keys):
    for seed in range(4):
        truth = phflow.solve(banned_network(np.random.default_rng(seed), **keys))
        result = phflow.solve(banned_network(np.random.default_rng(seed), ban, **keys))
        assert (result.status, result.objective) == ("optimal", pytest.approx(truth.objective))


@pytest.mark.parametrize("ban", BANS)
def test_a_huge_cost_closes_an_edge_of_an_edited_model(ban):
    objectives = []
    for cost in (None, ban):
        model = phflow.build(banned_network(np.random.default_rng(1), cost))
        model.flow[0].setlb(1)
        model.side = pyo.Constraint(expr=model.flow[1] + 2 * model.flow[2] >= 9)
        result = phflow.solve(model)
        assert result.status == "optimal"
        objectives.append(result.objective)
    assert objectives[1] == pytest.approx(objectives[0])


@pytest.mark.parametrize(
    ("costs", "least"),
    [
        ([[1e15, 1e30], [1e30, 1]], 1e15 + 1),  # a ban must be broken
        ([[1e30, 1e30], [1, 2]], 1e30),
        ([[1e12, 9e11], [9e11, 1]], 1e12 + 1),  # the huge cost is worth paying
    ],
)
def test_a_huge_cost_is_paid_where_that_is_best(costs, least):
    result = phflow.solve(phflow.assignment(costs))
    assert (result.status, result.objective) == ("optimal", least)


@pytest.mark.parametrize("container", [np.array, list, pd.Series, lambda values: dict(enumerate(values))])
def test_shares_in_single_precision_balance(container):
    for seed in range(10):
        random = np.random.default_rng(seed)
        costs, supply, demand = random.random((5, 7)), random.random(5), random.random(7)
        exact = phflow.solve(phflow.transportation(costs, supply / supply.sum(), demand / demand.sum()))
        shares = (container(np.float32(x) / np.float32(x).sum()) for x in (supply, demand))
        result = phflow.solve(phflow.transportation(costs, *shares))
        assert (result.status, result.objective) == ("optimal", pytest.approx(exact.objective, rel=1e-5))


@pytest.mark.parametrize(
    ("supply", "demand"),
    [(np.float32([0.5]), np.float32([0.50001])), (np.float32([9e6]), [9e6 + 1]), ([0.5], [0.5000001])],
)
def test_a_real_shortage_is_not_taken_for_rounding(supply, demand):
    with pytest.raises(phflow.InfeasibleError):
        phflow.solve(phflow.transportation([[1]], supply, demand))
