"""The best flow on the paths found so far, by projected Newton steps.

A trip's fullest path is its basic one, and takes whatever its other paths leave. Let D have a row for each
other path: its edges less those of the basic path. At the marginal costs t(x), the gradient by the amounts
on the other paths is D·t, and the Hessian is D·diag(t')·Dᵀ. Gradient steps alone never reach ten digits.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from phflow._common import Array
from phflow.methods.commodities.routing import Routing
from phflow.solvers.limits import Deadline
from phflow.symbolic.costs import Congestion
from phflow.tolerances import LAST_DIGITS, LEAST_RIDGE, NEWTON_AIM, RIDGE_RANGE, ROUNDING, TINY

_MOST_STEPS = 8
_MOST_GRADIENTS = 15


class MarginalCosts:
    """t(x) on all edges: the adjoint's gradient at one flow, bent by the curves on the way to another."""

    def __init__(self, curves: Congestion, curved: Array, flow: Array, gradient: Array) -> None:
        self._curves, self._curved, self._rest = curves, curved, np.array(gradient)
        self._rest[curved] -= curves.slope(flow[curved])
        self._least_flow = ROUNDING * flow.max(initial=0)  # at 0, a root of the flow rises without limit

    def __call__(self, flow: Array) -> Array:
        costs = np.array(self._rest)
        costs[self._curved] += self._curves.slope(np.maximum(flow[self._curved], 0))
        return costs

    def rise(self, flow: Array) -> Array:
        rises = np.zeros(len(flow))
        rises[self._curved] = self._curves.curvature(np.maximum(flow[self._curved], self._least_flow))
        return np.maximum(rises, 0)


def _conjugate_gradients(times: Callable[[Array], Array], right: Array, inverse: Array) -> Array:
    """Roughly solves times(x) = right. `inverse` is that of the diagonal, and 0 where x must stay 0."""
    x, residual = np.zeros(len(right)), np.array(right)
    direction = inverse * residual
    size = first_size = float(residual @ direction)
    for _ in range(_MOST_GRADIENTS):
        if size <= NEWTON_AIM * first_size:
            break
        image = times(direction)
        length = size / max(float(direction @ image), TINY)
        x += length * direction
        residual -= length * image
        scaled = inverse * residual
        size, before = float(residual @ scaled), size
        direction = scaled + size / before * direction
    return x


def _best_length(slope_at: Callable[[float], float], at_start: float) -> float:
    """Where a convex cost stops falling between 0 and 1, roughly. Its slopes keep digits that it loses."""
    (short, falling), (long, rising) = (0.0, at_start), (1.0, slope_at(1.0))
    if rising <= -0.1 * at_start:
        return 1.0
    for _ in range(30):
        share = falling / (falling - rising) if np.isfinite(rising) else 0.0
        length = short + (long - short) * min(max(share, 0.1), 0.9)
        if abs(slope := slope_at(length)) <= -0.1 * at_start:
            return length
        (short, falling), (long, rising) = (
            ((length, slope), (long, rising)) if slope < 0 else ((short, falling), (length, slope))
        )
    return short


class _Choices:
    """The trips that have more than one path, as D and the amounts on the other paths."""

    def __init__(self, routing: Routing, amounts: Array) -> None:
        self._routing, self._amounts = routing, amounts
        self._basic = routing.best_by_trip(-routing.amount, len(amounts))
        self._others = np.flatnonzero(self._basic[routing.trip] != np.arange(len(routing)))
        self._trips, self._trip = np.unique(routing.trip[self._others], return_inverse=True)
        basic = self._basic[routing.trip[self._others]]
        self.detours = routing.edges[self._others] - routing.edges[basic]
        self.on_edges, self.unsigned = self.detours.T, abs(self.detours)
        self.surcharge = routing.surcharge[self._others] - routing.surcharge[basic]
        self.amount, self.whole = routing.amount[self._others], amounts[self._trips][self._trip]

    def by_trip(self, values: Array) -> Array:
        """For each other path, the sum over those of its trip."""
        return np.bincount(self._trip, values)[self._trip]

    def feasible(self, amount: Array) -> Array:
        """No path may carry less than nothing, the basic one included."""
        amount = np.maximum(amount, 0)
        return amount * (self.whole / np.maximum(self.by_trip(amount), self.whole))

    def routing(self) -> Routing:
        amount = np.array(self._routing.amount)
        amount[self._others] = self.amount
        left = self._amounts[self._trips] - np.bincount(self._trip, self.amount, len(self._trips))
        amount[self._basic[self._trips]] = left * (left > LAST_DIGITS * self._amounts[self._trips])
        return self._routing.carrying(amount)


class PathNewton:
    def __init__(self, amounts: Array, deadline: Deadline) -> None:
        """`amounts` are those of the trips."""
        self._amounts, self._deadline = amounts, deadline
        self._damping = 1.0  # the share of the diagonal that is added to it: more after a poor step

    def _direction(self, choices: _Choices, gradient: Array, rise: Array) -> Array:
        diagonal = choices.unsigned @ rise
        # On edges without congestion nothing else would limit the step.
        ridge = self._damping * diagonal + LEAST_RIDGE * np.abs(gradient) / choices.whole + TINY
        diagonal += ridge
        is_emptied = (gradient >= 0) & (choices.amount * diagonal <= gradient)
        emptying = -choices.amount * is_emptied

        def times(change: Array) -> Array:
            return choices.detours @ (rise * (choices.on_edges @ change)) + ridge * change

        change = emptying + _conjugate_gradients(times, -gradient - times(emptying), ~is_emptied / diagonal)
        return choices.feasible(choices.amount + change) - choices.amount

    def improved(self, routing: Routing, flow: Array, marginal: MarginalCosts, enough: float) -> Routing:
        """With the same paths. It ends once these could save no more than `enough`, to first order."""
        choices = _Choices(routing, self._amounts)
        for _ in range(_MOST_STEPS if len(choices.amount) else 0):
            gradient = choices.detours @ marginal(flow) + choices.surcharge
            on_basic = choices.whole - choices.by_trip(choices.amount)
            saving = float(np.abs(gradient) @ np.where(gradient > 0, choices.amount, on_basic))
            if saving <= enough or self._deadline.passed:
                break
            change = self._direction(choices, gradient, marginal.rise(flow))
            moved, paid = choices.on_edges @ change, float(choices.surcharge @ change)

            def slope_at(
                length: float, start: Array = flow, moved: Array = moved, paid: float = paid
            ) -> float:
                return float(marginal(start + length * moved) @ moved) + paid

            length = _best_length(slope_at, slope) if (slope := float(gradient @ change)) < 0 else 0.0
            self._damping = float(np.clip(self._damping * (0.3 if length > 0.5 else 5), *RIDGE_RANGE))
            choices.amount, flow = choices.amount + length * change, flow + length * moved
        return choices.routing()
