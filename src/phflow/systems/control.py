"""An optimal control problem on a System."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from phflow._common import Array, Values, brief, require_choice
from phflow._libraries import Expr, Symbolic
from phflow.errors import InputError
from phflow.network.probing import Probe, probed
from phflow.network.scales import typical
from phflow.network.values import as_list, as_number, as_positive
from phflow.symbolic.tracing import symbols, trace
from phflow.symbolic.translation import lookup, to_casadi
from phflow.systems.system import System, named_values, vector
from phflow.tolerances import ROUNDING


class ControlProblem:
    """An optimal control problem on a System, to be passed to `solve`.

        min  ∫ cost(z, u, t) dt + final_cost(z(horizon))  over the inputs u,  with z(0) = initial

    system      a System with at least one input
    initial     the state at time 0: a list, or a dict by name in which missing states are 0
    horizon     the final time
    cost        the running cost, a function of the state z, the input u and the time t, which is a number
    final       fixes states at the horizon: a list of all, or a dict of some by name
    final_cost  a function of the final state
    bounds      (lower, upper) by the name of an input or a state, with None for no bound

    Raises InputError if a function cannot be written as a Pyomo expression, or if an initial or final value
    is outside its bounds.
    """

    def __init__(
        self,
        system: System,
        initial: Values | float,
        horizon: float,
        cost: Callable[[Array, Array, float], Expr],
        *,
        final: Values | float | None = None,
        final_cost: Callable[[Array], Expr] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    ) -> None:
        if not isinstance(system, System) or not system.inputs:
            raise InputError(f"expected a System with inputs, not {brief(system)}")
        self.system, self.horizon = system, as_positive("horizon", horizon)
        self._cost, self._final_cost = cost, final_cost or (lambda z: 0.0)
        self._initial = named_values("initial", initial, system.states)
        self._final = named_values("final", {} if final is None else final, system.states, math.nan)
        for name in bounds or {}:
            require_choice("name in bounds,", name, (*system.states, *system.inputs))
        self._state_bounds, self._input_bounds = (
            _bounds(bounds or {}, names) for names in (system.states, system.inputs)
        )
        for what, values in (("initial", self._initial), ("final", self._final)):
            if (is_outside := (values < self._state_bounds[0]) | (values > self._state_bounds[1])).any():
                k = is_outside.argmax()
                raise InputError(
                    f"the {what} value {values[k]:g} of {system.states[k]!r} is outside its bounds"
                )
        self._u = symbols("u", len(system.inputs))
        self._objective(np.zeros(1), np.ones(1))  # a faulty function should fail here

    def _running(self, z: Sequence[Expr], u: Sequence[Expr], time: float) -> Expr:
        return trace("the cost", self._cost, vector(z), vector(u), time)

    def _terminal(self, z: Sequence[Expr]) -> Expr:
        return trace("the final cost", self._final_cost, vector(z))

    def _objective(self, times: Array, weights: Array) -> tuple[Symbolic, Symbolic]:
        """Return CasADi symbols (inputs and states at the times, the final state) and the cost's terms."""
        system = self.system
        u, z = ([casadi.SX.sym("x", len(names)) for _ in times] for names in (system.inputs, system.states))
        last, variables = casadi.SX.sym("last", len(system.states)), system._z + self._u
        terms = []
        for time, weight, state, control in zip(times.tolist(), weights.tolist(), z, u, strict=True):
            symbol_of = lookup(variables, casadi.vertcat(state, control))
            terms.append(weight * to_casadi(self._running(system._z, self._u, time), symbol_of))
        terms.append(to_casadi(self._terminal(system._z), lookup(system._z, last)))
        return casadi.vertcat(*u, *z, last), casadi.SX(casadi.vertcat(*terms))

    @cached_property
    def _convex(self) -> bool:
        """Whether the problem is known to be convex: linear dynamics with a convex quadratic cost."""
        symbols_, terms = self._objective(np.linspace(0, self.horizon, 9), np.ones(9))
        hessian = casadi.hessian(casadi.sum1(terms), symbols_)[0]
        if not self.system._numeric.linear or casadi.depends_on(hessian, symbols_):
            return False
        values = np.linalg.eigvalsh(casadi.Function("hessian", [symbols_], [hessian])(0).full())
        return bool(values[0] >= -ROUNDING * np.abs(values).max())

    @cached_property
    def _probe(self) -> Probe:
        """Samples of the cost over time, at a random state and input, so that no term cancels."""
        state, control = (size * np.random.default_rng(0).uniform(0.5, 1, len(size)) for size in self._sizes)
        state, control = np.clip(state, *self._state_bounds), np.clip(control, *self._input_bounds)

        def costs(times: Array) -> Array:
            found = np.full(len(times), np.nan)
            with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
                found[:] = [float(self._cost(state, control, time)) for time in times.tolist()]
            return np.nan_to_num(found, posinf=0, neginf=0)

        return probed(costs, self.horizon)

    @cached_property
    def _sizes(self) -> tuple[Array, Array]:
        """The typical magnitudes of the states, and of the inputs that move them that far."""
        known = np.fmax(np.abs(self._initial), np.abs(self._final))
        state = np.maximum(known, typical(known))
        by_input = self.system._numeric.jacobians(state[None], np.zeros((1, len(self._u))))[1][0]
        push = np.abs(by_input.T @ np.diag(1 / state))
        strongest = np.nan_to_num(push).max(axis=1) * self.horizon
        limit = np.abs(self._input_bounds).max(axis=0)
        needed = np.divide(1, strongest, out=np.ones(len(strongest)), where=strongest > 0)
        return state, np.where(limit > 0, np.minimum(limit, 10 * needed), needed)

    def _end_bounds(self, elements: int) -> tuple[Array, Array]:
        """Return the bounds on the state at each grid point, with the initial and final values fixed."""
        lower, upper = (np.tile(bound, (elements + 1, 1)) for bound in self._state_bounds)
        lower[0] = upper[0] = self._initial
        fixed = ~np.isnan(self._final)
        lower[-1, fixed] = upper[-1, fixed] = self._final[fixed]
        return lower, upper

    def __repr__(self) -> str:
        return f"<ControlProblem: {self.system!r} to horizon {self.horizon:g}>"


def _bounds(given: Mapping[str, Any], names: Sequence[str]) -> tuple[Array, Array]:
    lower, upper = np.full(len(names), -math.inf), np.full(len(names), math.inf)
    for k, name in enumerate(names):
        pair = as_list(f"the bounds of {name!r}", given.get(name, (None, None)))
        if len(pair) != 2:
            raise InputError(f"the bounds of {name!r} must be (lower, upper), not {brief(pair)}")
        for side, value in zip((lower, upper), pair, strict=True):
            side[k] = side[k] if value is None else as_number(f"a bound of {name!r}", value, infinity=side[k])
        if lower[k] > upper[k]:
            raise InputError(f"{name!r}: the lower bound {lower[k]:g} is above the upper bound {upper[k]:g}")
    return lower, upper
