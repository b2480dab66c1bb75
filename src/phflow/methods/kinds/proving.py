"""Refinement with a proof: prices bound the cost from below, and the grid is cut where they leave a gap."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.checks.bound import Proof, prove
from phflow.checks.flow_over_time import Audit
from phflow.grids.copies import RELAXED
from phflow.grids.expansion import Expansion, can_expand
from phflow.grids.mesh import Mesh
from phflow.grids.plan import Plan
from phflow.grids.schemes import Polynomials
from phflow.methods.kinds.bending import with_bent_prices
from phflow.methods.kinds.refinement import MOST_ROUNDS, Refinement, Stop, pieces_for
from phflow.methods.lp import static
from phflow.methods.options import Options
from phflow.methods.task import StaticTask, TimedAnswer
from phflow.network.columns import Columns
from phflow.solvers.limits import Overdue
from phflow.solvers.program import NoSolution
from phflow.tolerances import ROUNDING

Grids = Refinement[TimedAnswer, Audit]


def can_prove(network: Columns, convex: bool) -> bool:
    """Prices prove nothing among integers, nor about a function of time between its samples."""
    is_discrete = network.edges.is_discrete or network.controls.fixed_cost.any()
    return convex and network.is_listed and can_expand(network) and not is_discrete


def close_the_gap(network: Columns, grids: Grids) -> None:
    """`network` is the one that the method solves."""
    grids.bound, before = -math.inf, None
    for _ in range(MOST_ROUNDS):
        last = grids.last
        proof = _measure(network, grids, math.inf if before is None else grids.error)
        is_feasible = last.violation <= grids.allowed
        if grids.options.fixed_grid or (grids.error <= grids.tolerance and is_feasible):
            return
        if last.answer.effort.limit and not last.answer.gap <= grids.tolerance:
            raise Stop(last.answer.effort.limit)  # the method is held back, and no grid would help
        pieces = np.ones(len(last.mesh), dtype=int)
        if grids.error > grids.tolerance:
            slack = np.maximum(proof.slack, 0) / last.found.size
            pieces = pieces_for(last.mesh, slack, max(grids.tolerance / 2, slack.sum() / 64))
        if not is_feasible:
            is_stuck = before is not None and last.violation > 0.6 * before.violation
            pieces = np.maximum(pieces, grids.pieces_for_violation(last.found.excess, is_stuck))
        before = last
        grids.keep(grids.attempt(_within(last.mesh, pieces if pieces.max() > 1 else 2 * pieces, grids.most)))
        grids.error = _gap(grids, 0.0)  # this holds even if time runs out before the next proof
    _measure(network, grids, 0.0)
    raise Stop(f"the limit of {MOST_ROUNDS} refinements")


def _within(mesh: Mesh, pieces: Array, most: float) -> Mesh:
    while len(finer := mesh.split(pieces)) > most and pieces.max() > 2:
        pieces = np.maximum(pieces // 2, 1)
    return finer


def _gap(grids: Grids, slack: float) -> float:
    """A flow that misses a balance by a hair may cost less than the bound. Its slack still shows."""
    found = grids.last.found
    gap = max(abs(found.cost - grids.bound), slack) / found.size
    return gap if gap > ROUNDING else 0.0


def _measure(network: Columns, grids: Grids, earlier_gap: float) -> Proof:
    """Set the bound and the gap, from the best prices at hand. Those become the plan's."""
    last = grids.last
    plan, size = last.answer.plan, last.found.size
    best = Proof(-math.inf, np.zeros(len(last.mesh)))
    for k, duals in enumerate(_candidates(network, plan, grids.options)):
        proof = prove(network, plan, duals, grids.tolerance * size / 10)
        if proof.bound > best.bound or k == 0:
            best, grids.bound = proof, max(grids.bound, proof.bound)
            grids.error = _gap(grids, 0.0 if last.violation <= ROUNDING else float(best.slack.sum()))
            grids.last = replace(last, answer=replace(last.answer, plan=replace(plan, prices=duals.prices)))
        if grids.error <= grids.tolerance:
            break
    return best


def _candidates(network: Columns, plan: Plan, options: Options) -> Iterator[Plan]:
    """The method's own prices need to fit the costs only on average. Those of the relaxation always fit."""
    yield with_bent_prices(network, plan)
    if len(plan.prices.nodes) > 1:
        yield replace(plan, prices=Polynomials.of(plan.mesh.ends, np.array([0.5]), plan.prices.means()))
    expansion = Expansion(network, plan.mesh, RELAXED, plan.by_steps)
    task = StaticTask(expansion.network, guess=expansion.amounts(plan), times=expansion.times)
    plain = Options(engine="arrays", tolerance=options.tolerance, deadline=options.deadline).for_one_grid()
    try:
        answer = static.solve(task, plain)
    except NoSolution:
        if options.deadline.passed:
            raise Overdue from None
        return  # a finer grid will show the method what is wrong
    yield with_bent_prices(network, expansion.plan(answer.flow, answer.prices))
