"""`direct`: the control problem, discretized by collocation and then handed to a solver as a whole.

For a static network that is the paper's problem, solved by Ipopt. Over time, HiGHS takes it if it is linear.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import casadi
import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from phflow._common import Array
from phflow._libraries import Block, Variable
from phflow.checks.commodities import check_shares
from phflow.discretization.schemes import scheme_named
from phflow.errors import NoSolution
from phflow.formulations.approximations import settle
from phflow.formulations.control import fill_control
from phflow.formulations.objective import add_objective, minimizes_functional, objective_of
from phflow.formulations.phs import DEFAULT_ELEMENTS, fill_phs, may_square, stop_squaring
from phflow.formulations.phs_over_time import fill_phs_over_time
from phflow.formulations.record import BuildRecord
from phflow.methods.paths.diagnosis import feasible_routing
from phflow.methods.paths.shortest import goes_by_paths
from phflow.methods.shared.grids import collocate
from phflow.methods.shared.polish import polished
from phflow.methods.shared.sizes import note_size, objective_scale, structure_of
from phflow.methods.shared.whole_model import Solved, read_solution, read_trajectory, set_start, solve_blocks
from phflow.methods.task import Options, Task
from phflow.network import graph
from phflow.network.commodities import Shares
from phflow.network.data import NetworkData
from phflow.network.scales import as_one_part
from phflow.program.matrices import Matrices
from phflow.program.samples import Samples
from phflow.program.solution import Answer, Solution, SolverStats, with_shares
from phflow.program.terms import assign
from phflow.solvers import ipopt
from phflow.solvers.compiled import CompiledModel
from phflow.solvers.program import SolverResult
from phflow.tolerances import COMMODITY_ROUND_OFF, NEGLIGIBLE, RESCALING

if TYPE_CHECKING:
    from phflow.systems.control import ControlProblem


def solve(task: Task, options: Options) -> Answer:
    """Build the control problem as a Pyomo model, and solve it."""
    if not isinstance(task.problem, NetworkData):
        return _solve_system(task.problem, task, options)
    if task.grid is not None:
        return _solve_over_time(task, options)
    return _solve_routing(task, options) if task.network.is_routing_problem else _solve_static(task, options)


def load_ipopt() -> None:
    casadi.has_nlpsol("ipopt")


def _solve_static(task: Task, options: Options) -> Answer:
    """Solve the user's model of the network, or else one that is built for the purpose."""
    form = task.matrices
    if task.record is not None:
        answer = _solve_block(task.record, form, options, task.convex)
        settle(task.record, form)
        return replace(answer, is_in_model=True)
    with PauseGC():
        model = pyo.ConcreteModel()
        record = fill_phs(model, as_one_part(form), *options.static_grid(DEFAULT_ELEMENTS))
        # A linear solver cannot take the squared cost. The cost itself has the same minimizer.
        if options.solver.is_linear_only or not form.is_network:
            return solve_blocks(model, [record], options, None if form.is_network else task.convex).answer
        add_objective(model)
        return _solve_block(record, form, options, task.convex)


def _solve_block(record: BuildRecord, network: Matrices, options: Options, convex: bool) -> Answer:
    """Solve the model by Ipopt, and leave the solution in it.

    Ipopt's tolerances are absolute. If the gap stays too large, a further run scales the objective by the
    optimum of the last.
    """
    block, stats = record.block, SolverStats()
    if not may_square(network):
        stop_squaring(block)
    set_start(record, network, convex)
    best: tuple[Answer, CompiledModel, SolverResult] | None = None
    size = _usual_objective(block)
    for _ in range(3):
        model = CompiledModel(block.model(), objective_of(block.model(), [block]))
        solution = ipopt.solve(model, structure_of(model, [record], size), options.solver, options.deadline)
        note_size(stats, model, solution)
        if solution.found:
            model.load(solution)
            solution = _in_units_of_cost(record, solution)
            flow = network.with_loops(solution.x[model.columns(record.flows)])
            prices = np.append(solution.dual, 0.0)[model.rows(record.rows)]  # row -1 is the root
            answer = polished(network, Answer(flow, prices, stats, solution.gap), convex)
            options.report(stats, answer.flow, cost=pyo.value(block.total_cost), gap=answer.gap)
            best = best if best is not None and answer.gap > best[0].gap else (answer, model, solution)
            if not best[0].gap > options.tolerance / 100:
                break
        if options.deadline.passed:
            stats.limit = "the time limit"
            break
        if minimizes_functional(block):  # the square is flat near 0; the cost itself has the same minimizer
            stop_squaring(block)
        usual = _usual_objective(block)
        if solution.found:
            size = max(abs(pyo.value(model.objective)) / 100, RESCALING * min(size, usual))
        else:
            size = 100 * usual
    if best is None:
        raise NoSolution(solution.status, solution.solver, solution.message)
    answer, model, solution = best
    rows = model.rows(record.rows)
    solution.dual[rows[rows >= 0]] = network.relative(answer.prices)[rows >= 0]
    model.load(solution)
    return answer


def _usual_objective(block: Block) -> float:
    if minimizes_functional(block):
        return float(sum(block.weight.values())) * 100.0**block.power.value
    return 100 * pyo.value(block.cost_unit)


def _in_units_of_cost(record: BuildRecord, solution: SolverResult) -> SolverResult:
    """Turn the duals of the integrated, squared cost into duals of the cost itself, by the chain rule."""
    block = record.block
    if not minimizes_functional(block) or record.axis is None:
        return solution
    power, unit = block.power.value, pyo.value(block.cost_unit)
    slope = record.axis.mesh.horizon * power * (pyo.value(block.total_cost) / unit) ** (power - 1) / unit
    return replace(solution, dual=solution.dual / slope if slope > 0 else np.zeros_like(solution.dual))


def _on_paths(network: NetworkData, k: int, flow: Array) -> Array:
    """Return commodity k's flow without cycles and dead ends, with each trip's paths scaled to its amount."""
    edges, trips = network.edges, network.many.trips
    own = trips.only(trips.commodity == k)
    due = dict(zip(zip(own.origin.tolist(), own.destination.tolist(), strict=True), own.amount, strict=True))
    paths: dict[tuple[int, int], list[graph.Walk]] = {ends: [] for ends in due}
    for walk in graph.decompose_flow(
        edges.tail, edges.head, flow, network.many.supplies(k, len(network.nodes))
    ):
        if walk.amount > COMMODITY_ROUND_OFF * due.get(ends := (walk.nodes[0], walk.nodes[-1]), np.inf):
            paths[ends].append(walk)
    clean = np.zeros(len(edges))
    for ends, walks in paths.items():
        arrived = sum(walk.amount for walk in walks)
        for walk in walks:
            clean[walk.edges] += due[ends] * (walk.amount / arrived)
    return clean


def _without_round_off(network: NetworkData, shares: Shares) -> Shares:
    """Remove the tiny flows that an interior-point method leaves on the edges a commodity does not use.

    This optimizes nothing, and the result is dropped unless it is as feasible and as cheap.
    """
    flows, commodities = shares.flows.toarray(), network.many
    for k, by_paths in enumerate(goes_by_paths(network)):
        smallest = np.abs(commodities.supply[commodities.entries(k)]).min(initial=commodities.amounts[k])
        flows[k] *= flows[k] > (COMMODITY_ROUND_OFF if by_paths else NEGLIGIBLE) * smallest
        flows[k] = _on_paths(network, k, flows[k]) if by_paths else flows[k]
    clean = shares._replace(flows=sparse.csr_array(flows))
    before, after = (
        check_shares(network, Solution(values={}, prices={}, shares=each), convex=False)
        for each in (shares, clean)
    )
    is_as_good = after.violation <= max(before.violation, COMMODITY_ROUND_OFF)
    return clean if is_as_good and after.cost <= before.cost + NEGLIGIBLE * before.size else shares


def _solve_routing(task: Task, options: Options) -> Answer:
    """Solve for commodities that are only routed. The initial flow is their total."""
    network = task.network
    feasible_routing(network, options)  # Ipopt is slow to detect infeasibility
    answer = _solve_static(task, options)
    solution = with_shares(network, task.matrices.solution(answer.flow, answer.prices))
    assert solution.shares is not None
    shares = _without_round_off(network, solution.shares)
    return replace(answer, flow=shares.flows.sum(axis=0), shares=shares)


def _solve_over_time(task: Task, options: Options) -> Answer:
    samples = collocate(replace(task, problem=as_one_part(task.matrices)), options.scheme)
    with PauseGC():
        model = pyo.ConcreteModel()
        record = fill_phs_over_time(model, samples)
        guess = _guessed_flows(task, samples)
        if guess is not None:
            _set_guess(record.columns.tolist(), guess)
        solved = _solve_collocation(record, options, task.convex)
        plan, ramp_rows = read_solution(record, solved.duals), record.entries("ramp_limit")
        if ramp_rows:
            charges = samples.ramp_charges(solved.duals_of(ramp_rows))
            plan = replace(plan, grid=replace(plan.grid, ramp_charges=charges))
        return replace(plan, stats=solved.stats, gap=solved.solution.gap)


def _guessed_flows(task: Task, samples: Samples) -> Array | None:
    if task.previous is not None:
        return task.previous.flow(task.mesh.times(samples.scheme.points))
    if task.convex:
        return None
    # A symmetric start can end at a saddle point.
    uneven = np.random.default_rng(0).uniform(0.1, 0.5, len(task.network.edges)) * samples.rate_size
    uneven *= task.matrices.is_in("flow", "commodity_flow")
    return np.tile(uneven, (len(samples.weights), 1))


def _solve_system(problem: ControlProblem, task: Task, options: Options) -> Answer:
    model, scheme, mesh = pyo.ConcreteModel(), scheme_named(options.scheme), task.mesh
    record = fill_control(model, problem, mesh, scheme)
    axis = record.axis
    assert axis is not None
    if task.previous:
        states, inputs, times = task.previous.states, task.previous.flow, mesh.times(scheme.points)
        _set_guess(axis.table(model.state, model.states), states(times))
        _set_guess(axis.table(model.state, model.states, axis.ends), states(mesh.ends))
        _set_guess(axis.table(model.input, model.inputs), inputs(times))
    solved = _solve_collocation(record, options, problem._convex, task.grid.cost_size if task.grid else None)
    return replace(read_trajectory(record), stats=solved.stats, gap=solved.solution.gap)


def _set_guess(table: list[list[Variable]], values: Array) -> None:
    assign((variable for row in table for variable in row), values)


def _solve_collocation(
    record: BuildRecord, options: Options, convex: bool, cost_size: float | None = None
) -> Solved:
    """Add the objective, solve, and load the solution into the model."""
    add_objective(record.block)
    solved = solve_blocks(record.block, [record], options, convex, cost_size or objective_scale(record))
    solved.model.load(solved.solution)
    return solved
