"""The best flow on the paths found so far, by projected Newton steps.

A trip's path with the most flow is its basic path, and carries whatever its other paths do not. Let D have a
row for each other path: its edges less those of the basic path. At the marginal costs t(x), the gradient by
the flows on the other paths is D·t, and the Hessian is D·diag(t')·Dᵀ. Gradient steps alone would never reach
ten digits.

The cycles count as the paths of one more trip, whose basic path has no edges.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np
from scipy import sparse

from phflow._common import Array
from phflow._libraries import SparseMatrix
from phflow.deadline import Deadline
from phflow.matrices import dot
from phflow.methods.paths.routing import NO_TRIP, Routing
from phflow.tolerances import LAST_DIGITS, ROUNDING, TINY

# Conjugate gradients stop at this share of the first squared residual, since the step is clipped anyway.
NEWTON_AIM = 2e-4
# The ridge is at least this times a path's gradient over its trip's amount: a step is at most 100 amounts.
LEAST_RIDGE = 1e-2
# The share of its own diagonal that is added to the Hessian of the paths stays within these limits.
RIDGE_RANGE = (1e-9, 1e6)

_MOST_STEPS = 8
_MOST_GRADIENTS = 150


class EdgeCosts(Protocol):
    def marginal(self, flow: Array) -> Array:
        """Return the marginal cost t(x) of each edge."""

    def rise(self, flow: Array) -> Array:
        """Return its derivative t'(x)."""


def _conjugate_gradients(times: Callable[[Array], Array], right: Array, inverse: Array) -> Array:
    """Solve times(x) = right roughly. The preconditioner `inverse` is 1 / diagonal, or 0 to keep x at 0."""
    x, residual, direction = np.zeros(len(right)), right, inverse * right
    size = first_size = dot(residual, direction)
    for _ in range(_MOST_GRADIENTS):
        if size <= NEWTON_AIM * first_size:
            break
        image = times(direction)
        length = size / max(dot(direction, image), TINY)
        x, residual = x + length * direction, residual - length * image
        scaled = inverse * residual
        size, before = dot(residual, scaled), size
        direction = scaled + size / before * direction
    return x


def _best_length(slope_at: Callable[[float], float], at_start: float) -> float:
    """Return roughly the step length between 0 and 1 at which a convex cost stops falling.

    The search uses slopes, because differences of the cost itself vanish in rounding near the optimum.
    """
    (short, falling), (long, rising) = (0.0, at_start), (1.0, slope_at(1.0))
    if rising <= -0.1 * at_start:
        return 1.0
    for _ in range(30):
        share = falling / (falling - rising) if np.isfinite(rising) else 0.0
        length = short + (long - short) * min(max(share, 0.1), 0.9)
        if abs(slope := slope_at(length)) <= -0.1 * at_start:
            return length
        if slope < 0:
            short, falling = length, slope
        else:
            long, rising = length, slope
    return short


class _Detours:
    """The matrix D. Many trips face the same choice between two ways, so each distinct row is held once."""

    def __init__(self, paths: SparseMatrix, others: Array, basic: Array) -> None:
        # Hash each row as the sum of a random number for each of its edges.
        marks = paths @ np.random.default_rng(0).integers(2**62, size=paths.shape[1])
        _, first, self._row = np.unique(marks[others] - marks[basic], return_index=True, return_inverse=True)
        signs = paths[others[first]] - paths[basic[first]]
        self._rows, self._unsigned = (
            sparse.csr_array((entries.astype(float), signs.indices, signs.indptr), signs.shape)
            for entries in (signs.data, np.abs(signs.data))
        )
        self._columns = self._rows.T

    def times(self, of_edges: Array) -> Array:
        return (self._rows @ of_edges)[self._row]

    def unsigned_times(self, of_edges: Array) -> Array:
        return (self._unsigned @ of_edges)[self._row]

    def on_edges(self, of_paths: Array) -> Array:
        """Return the change of the flow that a change of the amounts causes: Dᵀ times it."""
        return self._columns @ np.bincount(self._row, of_paths)


class _Choices:
    """The trips that have more than one path, as D and the amounts on the other paths."""

    def __init__(self, routing: Routing, amounts: Array) -> None:
        self._routing, self._amounts = routing, amounts
        self._basic = routing.best_by_trip(-routing.amount, len(amounts))
        self._others = np.flatnonzero(self._basic[routing.trip] != np.arange(len(routing)))
        self._trips, self._trip = np.unique(routing.trip[self._others], return_inverse=True)
        basic = self._basic[routing.trip[self._others]]
        self.detours = _Detours(routing.edges, self._others, basic)
        self.surcharge = routing.surcharge[self._others] - routing.surcharge[basic]
        self.amount, self.whole = routing.amount[self._others], amounts[self._trips][self._trip]

    def by_trip(self, values: Array) -> Array:
        """Return for each other path the sum of the values over the other paths of its trip."""
        return np.bincount(self._trip, values)[self._trip]

    @property
    def on_basic(self) -> Array:
        return self.whole - self.by_trip(self.amount)

    def feasible(self, amount: Array) -> Array:
        """Clip and scale the amounts so that none is negative, that of the basic path included."""
        amount = np.maximum(amount, 0)
        return amount * (self.whole / np.maximum(self.by_trip(amount), self.whole))

    def routing(self) -> Routing:
        amount = np.array(self._routing.amount)
        amount[self._others] = self.amount
        left = self._amounts[self._trips] - np.bincount(self._trip, self.amount, len(self._trips))
        amount[self._basic[self._trips]] = left * (left > LAST_DIGITS * self._amounts[self._trips])
        return self._routing.carrying(amount)


class PathNewton:
    def __init__(self, amounts: Array, reach: float, deadline: Deadline) -> None:
        """Take the `amounts` of the trips. `reach` limits how much flow one call may add to the cycles."""
        self._amounts, self._reach, self._deadline = amounts, reach, deadline
        self._damping = 1.0  # the share of the diagonal that is added to it: more after a poor step

    def _direction(self, choices: _Choices, gradient: Array, rise: Array) -> Array:
        """Return the change of the amounts: to a bound for paths that would pass it, else Newton's step."""
        diagonal = choices.detours.unsigned_times(rise)
        # On edges without congestion nothing else would limit the step.
        ridge = self._damping * diagonal + LEAST_RIDGE * np.abs(gradient) / choices.whole + TINY
        diagonal, on_basic = diagonal + ridge, choices.on_basic
        is_emptied = (gradient >= 0) & (choices.amount * diagonal <= gradient)
        takes_all = (on_basic * diagonal < -gradient) & (choices.by_trip(~is_emptied) == 1)
        change = -choices.amount * is_emptied
        change = np.where(takes_all, on_basic - choices.by_trip(change), change)
        is_fixed = is_emptied | takes_all

        def hessian_times(move: Array) -> Array:
            return choices.detours.times(rise * choices.detours.on_edges(move)) + ridge * move

        for _ in range(2):  # the second time, also without those that the first has led beyond a bound
            left = -gradient - hessian_times(change)
            wanted = change + _conjugate_gradients(hessian_times, left, ~is_fixed / diagonal)
            change = choices.feasible(choices.amount + wanted) - choices.amount
            if not np.any(is_clipped := np.abs(change - wanted) > ROUNDING * choices.whole):
                break
            is_fixed |= is_clipped
        return change

    def _step(self, choices: _Choices, gradient: Array, flow: Array, costs: EdgeCosts) -> Array:
        """Move the amounts, and return the new flow on the edges."""
        change = self._direction(choices, gradient, costs.rise(flow))
        moved, paid = choices.detours.on_edges(change), dot(choices.surcharge, change)
        length = 0.0
        if (slope := dot(gradient, change)) < 0:
            length = _best_length(
                lambda share: dot(costs.marginal(flow + share * moved), moved) + paid, slope
            )
        self._damping = float(np.clip(self._damping * (0.3 if length > 0.5 else 5), *RIDGE_RANGE))
        choices.amount = choices.amount + length * change
        return flow + length * moved

    def improved(self, routing: Routing, flow: Array, costs: EdgeCosts, enough: float) -> Routing:
        """Shift flow among the known paths, until they could save no more than `enough`, to first order."""
        is_cycle = routing.trip == NO_TRIP
        if not is_cycle.any():
            return self._descend(routing, self._amounts, flow, costs, enough)
        circling = routing.amount[is_cycle].sum()
        spare = Routing.of_cycles([np.empty(0)], 0, flow).carrying(np.array([circling + self._reach]))
        whole, amounts = Routing.joined([routing, spare]), np.append(self._amounts, circling + spare.amount)
        whole = replace(whole, trip=np.where(whole.trip == NO_TRIP, len(self._amounts), whole.trip))
        return routing.carrying(self._descend(whole, amounts, flow, costs, enough).amount[:-1])

    def _descend(
        self, routing: Routing, amounts: Array, flow: Array, costs: EdgeCosts, enough: float
    ) -> Routing:
        choices = _Choices(routing, amounts)
        for step in range(_MOST_STEPS):
            if step and step % 2 == 0 and np.any(choices.on_basic < 0.05 * choices.whole):
                choices = _Choices(choices.routing(), amounts)  # other paths are the fullest by now
            gradient = choices.detours.times(costs.marginal(flow)) + choices.surcharge
            saving = dot(np.abs(gradient), np.where(gradient > 0, choices.amount, choices.on_basic))
            if saving <= enough or self._deadline.passed:
                break
            flow = self._step(choices, gradient, flow, costs)
        return choices.routing()
