"""Functions of one flow each: their derivatives on arrays, and whether they are convex."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import casadi
import numpy as np

from phflow._common import Array
from phflow.network.curves import FlowFunction, Stretched
from phflow.symbolic.tracing import symbols, trace
from phflow.symbolic.translation import flat, lookup, to_casadi
from phflow.tolerances import FORMULA_ROUNDING, HAIR, NEGLIGIBLE


def _compiled(what: str, function: FlowFunction) -> Any:
    variable, symbol = symbols("flow", 1), casadi.SX.sym("flow")
    expression = to_casadi(trace(what, function, *variable), lookup(variable, symbol))
    return casadi.Function("f", [symbol], [casadi.SX(expression)])


def on_arrays(function: FlowFunction) -> Callable[[Array], Array]:
    compiled = _compiled("a function of the flow", function)
    return lambda x: flat(compiled(x[None, :]))


class Elementwise:
    """Evaluates `functions[k]`, or its first or second derivative, at `x[k]` for all k at once."""

    def __init__(self, functions: Sequence[FlowFunction]) -> None:
        x = casadi.SX.sym("x", len(functions))
        values = casadi.SX.zeros(len(functions))
        duration = np.array([f.duration if isinstance(f, Stretched) else 1.0 for f in functions])
        users: dict[int, tuple[FlowFunction, list[int]]] = {}
        for k, function in enumerate(functions):
            plain = function.function if isinstance(function, Stretched) else function
            users.setdefault(id(plain), (plain, []))[1].append(k)
        for plain, rows in users.values():
            rates = x[rows] / duration[rows]
            values[rows] = _compiled("a function of the flow", plain)(rates.T).T * duration[rows]
        slopes = casadi.gradient(casadi.sum1(values), x)
        curvatures = casadi.gradient(casadi.sum1(slopes), x)
        self._orders = [casadi.Function("d", [x], [order]) for order in (values, slopes, curvatures)]

    def __call__(self, x: Array, order: int = 0) -> Array:
        return flat(self._orders[order](x))


def is_convex(what: str, function: FlowFunction, lower: float, upper: float) -> bool:
    """Return whether a function's slope never falls between the bounds.

    Sampled slopes reveal most functions that are not convex. Interval arithmetic on the second derivative
    then either proves convexity, or directs further samples to the intervals where it cannot.
    """
    symbol = casadi.SX.sym("flow")
    value = _compiled(what, function)(symbol)
    slope = casadi.gradient(value, symbol)
    sample = casadi.Function("s", [symbol], [slope, casadi.gradient(slope, symbol)])
    if not upper > lower:
        return True
    near = np.geomspace(HAIR, 1, 60, endpoint=False) * (upper - lower)
    points = np.unique(np.append(np.linspace(lower, upper, 130)[1:-1], lower + near))
    slopes = flat(sample(points[None, :])[0])
    slopes = slopes[np.isfinite(slopes)]
    if np.any(np.diff(slopes) < -FORMULA_ROUNDING * np.maximum(np.abs(slopes[1:]), np.abs(slopes[:-1]))):
        return False
    for middle in itertools.islice(_doubtful_points(what, function, lower, upper), 400):
        here, curvature = (float(entry) for entry in sample(middle))
        if curvature * (upper - lower) < -NEGLIGIBLE * abs(here):
            return False
    return True


def _doubtful_points(what: str, function: FlowFunction, lower: float, upper: float) -> Iterator[float]:
    """Yield, by bisection, the midpoints of intervals on which f'' ≥ 0 cannot be proven."""
    from pyomo.common.errors import PyomoException
    from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
    from pyomo.core.expr.calculus.derivatives import Modes, differentiate
    from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException

    (variable,) = symbols("flow", 1)
    intervals = deque([(lower, upper)])
    try:
        curvature = trace(what, function, variable)
        for _ in range(2):
            if not hasattr(curvature, "is_expression_type"):
                return
            curvature = differentiate(curvature, wrt=variable, mode=Modes.reverse_symbolic)
        while intervals:
            left, right = intervals.popleft()
            variable.bounds = (left, right)
            least = compute_bounds_on_expr(curvature)[0]
            if least is None or least < 0:
                middle = (left + right) / 2
                yield middle
                intervals += [(left, middle), (middle, right)]
    except (DifferentiationException, PyomoException, ArithmeticError, ValueError):
        return  # no interval rule for this expression: rely on the samples alone


def is_defined(function: FlowFunction, lower: float, upper: float) -> bool:
    """Return whether a function is never NaN at sample points between the bounds. It may be infinite."""
    shares = np.concatenate([[HAIR], np.linspace(0, 1, 33)[1:-1], [1 - HAIR]])
    return not np.isnan(flat(_compiled("a term", function)(lower + shares[None, :] * (upper - lower)))).any()
