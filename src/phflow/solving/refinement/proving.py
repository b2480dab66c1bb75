"""Refinement with a proof: prices bound the cost from below, and the grid is cut where they leave a gap."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from phflow._common import Array
from phflow.checks.bound import Proof, prove
from phflow.checks.flow_over_time import TimedResiduals
from phflow.deadline import TimeLimitExceeded
from phflow.discretization.mesh import Mesh
from phflow.discretization.schemes import Polynomials
from phflow.errors import NoSolution
from phflow.methods import lp
from phflow.methods.shared.grids import WarmBasis
from phflow.methods.task import Options, Task
from phflow.network.data import NetworkData
from phflow.program.expansion import can_expand
from phflow.program.matrices import Matrices
from phflow.program.solution import Answer
from phflow.progress import show_stage
from phflow.solving.refinement.bending import with_bent_prices
from phflow.solving.refinement.loop import MOST_ROUNDS, Refinement, Stop, pieces_for
from phflow.tolerances import ROUNDING, SHORTEST_ELEMENT

# Factors by which the gap narrows in one round: what is aimed at, and below what the refinement is stuck.
_PROGRESS, _LEAST_PROGRESS = 24, 1.5
_MOST_STUCK = 3  # rounds in a row; then it is not the grid that holds the gap open
_SLIVER = 128
Grids = Refinement[TimedResiduals]


def can_prove(network: NetworkData, convex: bool) -> bool:
    """Return whether duality gives a bound: for a convex, continuous problem with piecewise-linear data."""
    return convex and network.is_piecewise_linear and can_expand(network) and not network.is_discrete


def close_the_gap(network: Matrices, grids: Grids) -> None:
    """Refine where the duality gap lies, until it is within the tolerance. `network` is the program."""
    prover = _Prover(network, grids)
    first_ends = grids.last.mesh.ends
    gap_before = violation_before = math.inf
    stuck_rounds = 0
    for _ in range(MOST_ROUNDS):
        last, relaxed = grids.last, prover.measure()
        is_feasible = last.violation <= grids.allowed
        if grids.options.fixed_grid or (grids.error <= grids.tolerance and is_feasible):
            return
        if last.answer.stats.limit and not last.answer.gap <= grids.tolerance:
            raise Stop(last.answer.stats.limit)  # the method is held back, and no grid would help
        is_stalled = grids.error > max(grids.tolerance, gap_before / _LEAST_PROGRESS)
        if (stuck_rounds := (stuck_rounds + 1) * is_stalled) > _MOST_STUCK:
            raise Stop("a gap that finer grids do not narrow")
        mesh, pieces = last.mesh, np.ones(len(last.mesh), dtype=int)
        if grids.error > grids.tolerance:
            slack = prover.slack(last.answer, relaxed) / last.found.size
            pieces = pieces_for(mesh, slack, max(grids.tolerance / 2, slack.sum() / _PROGRESS))
            if is_stalled:  # whatever holds it back is likely to be coarse
                pieces = np.maximum(np.minimum(pieces, 2), 4 * (mesh.lengths > mesh.lengths.max() / 3))
        if not is_feasible:
            is_stuck = last.violation > 0.6 * violation_before
            pieces = np.maximum(pieces, grids.pieces_for_violation(last.found.excess, is_stuck))
        gap_before, violation_before = grids.error, last.violation
        finer = _within(mesh, pieces if pieces.max() > 1 else 2 * pieces, grids.most)
        grids.keep(grids.attempt(finer.with_ends(_slivers(mesh, pieces, first_ends))))
        grids.error = _gap(grids, 0.0)  # this holds even if time runs out before the next proof
    prover.measure()
    raise Stop(f"the limit of {MOST_ROUNDS} refinements")


def _within(mesh: Mesh, pieces: Array, most: float) -> Mesh:
    while len(finer := mesh.split(pieces)) > most and pieces.max() > 2:
        pieces = np.maximum(pieces // 2, 1)
    return finer


def _slivers(mesh: Mesh, pieces: Array, first_ends: Array) -> Array:
    """Return cuts just beside the data's breakpoints, where a small element still has a large gap.

    There the optimal flow or price has an impulse, so the gap falls no faster than the element's length.
    """
    covering = np.diff(first_ends)[Mesh(first_ends).element_at(mesh.middles)]
    sliver = mesh.lengths / _SLIVER
    is_slack = (pieces >= 4) & (mesh.lengths < covering / 3) & (sliver > SHORTEST_ELEMENT * mesh.horizon)
    is_first = np.isin(mesh.ends, first_ends)
    return np.append(
        (mesh.ends[:-1] + sliver)[is_slack & is_first[:-1]], (mesh.ends[1:] - sliver)[is_slack & is_first[1:]]
    )


def _gap(grids: Grids, slack: float) -> float:
    found = grids.last.found
    gap = max(abs(found.cost - grids.bound), slack) / found.size
    return gap if gap > ROUNDING else 0.0


class _Prover:
    """Sets the bound and the gap of the last attempt. The best prices at hand become the plan's."""

    def __init__(self, network: Matrices, grids: Grids) -> None:
        self._network, self._grids = network, grids
        self._best: Proof | None = None
        self._warm: WarmBasis | None = None
        grids.bound = -math.inf

    def measure(self) -> Answer | None:
        """Set the bound and the gap. Return the solution of Pullan's relaxation, if it was needed."""
        plan, self._best = self._grids.last.answer, None
        if any(self._is_proven(plan, duals) for duals in self._own_prices(plan)):
            return None
        if (relaxed := self._relaxed(plan)) is not None:
            self._is_proven(plan, with_bent_prices(self._network, relaxed))
        return relaxed

    def _prove(self, plan: Answer, duals: Answer, accuracy: float) -> Proof:
        return prove(self._network.source, self._network.named(plan), self._network.named(duals), accuracy)

    def _is_proven(self, plan: Answer, duals: Answer) -> bool:
        grids, last = self._grids, self._grids.last
        proof = self._prove(plan, duals, grids.tolerance * last.found.size / 10)
        if self._best is None or proof.bound > self._best.bound:
            self._best, grids.bound = proof, max(grids.bound, proof.bound)
            # A flow that misses a balance by a hair may cost less than the bound. Its slack still shows.
            is_exact = last.violation <= ROUNDING or proof.bound < grids.bound
            grids.error = _gap(grids, 0.0 if is_exact else float(proof.slack.sum()))
            grids.last = replace(last, answer=replace(plan, prices=duals.prices))
        # A bound from an earlier grid may do as well, but then these prices would not be fit to show.
        is_tight = last.found.cost - proof.bound <= grids.tolerance * last.found.size
        return grids.error <= grids.tolerance and is_tight

    def _own_prices(self, plan: Answer) -> Iterator[Answer]:
        """Yield the method's prices, adjusted; then their means, which may suit stepwise data better."""
        yield with_bent_prices(self._network, plan)
        if len(plan.prices.nodes) > 1 and not self._network.stocks.leak.any():
            yield replace(plan, prices=Polynomials.of(plan.mesh.ends, np.array([0.5]), plan.prices.means()))

    def _relaxed(self, plan: Answer) -> Answer | None:
        """Solve Pullan's relaxation, whose prices are dual feasible at every instant. None if that fails."""
        options = self._grids.options
        plain = Options(engine="arrays", tolerance=options.tolerance, deadline=options.deadline)
        task = Task(self._network, previous=replace(plan, basis=self._warm), grid=plan.grid, is_relaxed=True)
        show_stage("proving the gap")
        try:
            answer = lp.solve(task, plain.for_one_grid(self._network.decay))
        except NoSolution:
            if options.deadline.passed:
                raise TimeLimitExceeded from None
            return None
        self._warm = answer.basis
        return answer

    def slack(self, plan: Answer, relaxed: Answer | None) -> Array:
        """Return each element's part in the duality gap.

        The slack may show in one element because another, too coarse, holds flow or prices back.
        The method's own prices find that one: at them, the relaxation does better there.
        """
        assert self._best is not None
        slack = np.maximum(self._best.slack, 0)
        if relaxed is None:
            return slack
        ours, theirs = (self._prove(flows, plan, math.inf).paid for flows in (plan, relaxed))
        held_back = np.maximum(ours - theirs, 0)
        return np.maximum(slack, held_back * min(slack.sum() / (held_back.sum() or 1.0), 1.0))
