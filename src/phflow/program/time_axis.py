"""The time set of a Pyomo model, discretized by pyomo.dae, and bounds that hold between its points too.

A polynomial stays between its least and greatest Bernstein coefficient, and these coefficients are linear in
its values at the points. So we bound them. In a model that users may edit, the limits of these constraints
are read from the variables' bounds at each solve, so that editing a bound is enough.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numvalue import NumericValue
from pyomo.dae import ContinuousSet
from pyomo.dae.plugins.colloc import Collocation_Discretization_Transformation

from phflow._common import Array, Id
from phflow._libraries import Block, Component, Expr, Variable
from phflow.discretization.mesh import Mesh
from phflow.discretization.schemes import Polynomials, Scheme, hull
from phflow.program.terms import declared_bounds, fast_sum, products, times, values_of
from phflow.symbolic.pyomo_shortcuts import elements_found_by_bisection

# pyomo.dae rounds time points to six decimals. Elements shorter than this (absolute) need a smaller unit.
SHORTEST_FOR_PYOMO_DAE = 1e-4


class TimeAxis:
    """The time components of a block. The constructor adds `t`; `discretize` adds `points` and `weight`.

    t          a ContinuousSet, in multiples of `time_unit`. States live on all of it.
    points     the collocation points. Controls live only here: elsewhere they would move no state.
    weight[t]  the scheme's own quadrature. pyomo.dae's Integral is always the trapezoid rule,
               and an optimizer exploits its mismatch with the dynamics.
    """

    def __init__(self, block: Block, mesh: Mesh, scheme: Scheme) -> None:
        self.mesh, self.scheme = mesh, scheme
        # pyomo.dae rounds the points that it adds to six decimals; they must stay apart.
        shortest = float(mesh.lengths.min())
        self.unit = 1.0 if shortest >= SHORTEST_FOR_PYOMO_DAE else 10.0 ** math.floor(math.log10(shortest))
        self.ends = [float(f"{end / self.unit:.15g}") for end in mesh.ends.tolist()]
        self.points: list[float] = []
        block.time_unit = pyo.Param(initialize=self.unit)
        block.t = ContinuousSet(initialize=self.ends)

    def discretize(self, block: Block) -> None:
        """Add the collocation points and equations. All states and derivatives must be declared first."""
        scheme = self.scheme
        ends_are_points = scheme.points[-1] == 1
        with elements_found_by_bisection(block.t, self.ends, closed_right=ends_are_points):
            Collocation_Discretization_Transformation().apply_to(
                block, wrt=block.t, nfe=len(self.mesh), ncp=len(scheme.points), scheme=scheme.family
            )
        without_point = {0.0} if ends_are_points else set(self.ends)
        self.points = [t for t in block.t if t not in without_point]
        block.points = pyo.Set(initialize=self.points)
        weights = dict(zip(self.points, self.mesh.weights(scheme).tolist(), strict=True))
        block.weight = pyo.Param(block.points, initialize=weights)

    def per_time(self, derivative: Variable) -> Expr:
        """Convert a derivative with respect to `t` into one with respect to the user's time."""
        return times(1 / self.unit, derivative)

    def table(
        self, variable: Component, ids: Iterable[Id], times: list[float] | None = None
    ) -> list[list[Variable]]:
        """Return a variable's entries with a row per time, by default per collocation point."""
        return [[variable[k, t] for k in ids] for t in (self.points if times is None else times)]

    def values(self, variable: Component, ids: Iterable[Id], times: list[float] | None = None) -> Array:
        rows = self.table(variable, ids, times)
        return values_of(entry for row in rows for entry in row).reshape(len(rows), -1)

    def states(self, *variables: tuple[Component, Component]) -> Polynomials:
        """Return the values of state variables as polynomials. Each comes with the set of its ids."""
        at_ends, at_points = (
            np.hstack([self.values(variable, ids, times) for variable, ids in variables])
            for times in (self.ends, self.points)
        )
        return Polynomials.of_states(self.mesh.ends, self.scheme, at_ends, at_points)


Range = tuple[float, float]


class _Sides:
    """The limits of one Bernstein coefficient, computed from the present bounds of the variables."""

    def __init__(self, built: Range, variables: list[Variable], row: list[float] | None) -> None:
        self._built, self._variables, self._row = built, variables, row
        self._bounds = [variable.bounds for variable in variables]

    def __call__(self) -> Range:
        if self._bounds == [variable.bounds for variable in self._variables]:
            return self._built
        lower, upper = (self._side(k, now.tolist()) for k, now in enumerate(declared_bounds(self._variables)))
        return min(lower, upper), max(lower, upper)

    def _side(self, k: int, now: list[float]) -> float:
        """Return the lower (k = 0) or upper (k = 1) limit, given the bounds as they are `now`.

        If the bounds at all points were edited, they define a new polynomial. An edit at only some points may
        loosen the limit but never tightens it, since it says nothing about other times.
        """
        loosest, missing = ((min, -math.inf), (max, math.inf))[k]
        before = [missing if bounds[k] is None else bounds[k] for bounds in self._bounds]
        changed = [x for x, old in zip(now, before, strict=True) if not math.isclose(x, old)]
        if len(changed) < len(now):
            return loosest([self._built[k], *changed])
        if self._row is None or len(set(now)) == 1 or missing in now:
            return loosest(now)
        return sum(a * x for a, x in zip(self._row, now, strict=True))


class _Side(NumericValue):
    """One of the two limits, which Pyomo treats as a mutable parameter."""

    __slots__ = ("_k", "_sides")

    def __init__(self, sides: _Sides, k: int) -> None:
        self._sides, self._k = sides, k

    def __call__(self, exception: bool = True) -> float:
        return self._sides()[self._k]

    value = property(__call__)

    def is_fixed(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return False

    def _compute_polynomial_degree(self, result: Any) -> int:
        return 0

    def getname(self, *arguments: Any, **options: Any) -> str:
        return repr(self())

    __str__ = to_string = getname


def _add_range(
    constraint: Component,
    index: Any,
    row: list[float],
    values: list[Variable],
    built: Range,
    sides: _Sides | None,
) -> None:
    body, (lower, upper) = fast_sum(products(row, values)), built
    if sides is not None:
        constraint[index] = (_Side(sides, 0), body, _Side(sides, 1))
    elif lower < upper and (lower > -math.inf or upper < math.inf):
        constraint[index] = None if lower == -math.inf else lower, body, None if upper == math.inf else upper


def enclose_controls(
    block: Block,
    name: str,
    axis: TimeAxis,
    table: list[list[Variable]],
    keys: Mapping[int, Id],
    bounds: tuple[Array, Array],
    editable: bool,
) -> None:
    """Add the constraint `name`, which bounds the Bernstein coefficients of some controls.

    `table` and `bounds` have a row per collocation point. `keys` maps each column to enclose to its id.
    """
    block.add_component(name, constraint := pyo.Constraint(pyo.Any))
    rows, count = hull(axis.scheme.points).tolist(), len(axis.scheme.points)
    lower, upper = (bound.tolist() for bound in bounds)
    for point, t in enumerate(axis.points):
        element, row = table[point - point % count : point - point % count + count], rows[point % count]
        for k, key in keys.items():
            values, built = [at_point[k] for at_point in element], (lower[point][k], upper[point][k])
            _add_range(
                constraint, (key, t), row, values, built, _Sides(built, values, row) if editable else None
            )


def enclose_states(
    block: Block,
    name: str,
    axis: TimeAxis,
    state: Component,
    ids: Component,
    bounds: tuple[Array, Array],
    editable: bool,
) -> None:
    """Add the constraint `name`, which bounds the inner Bernstein coefficients of each state.

    The first and last coefficient are the states at the element's ends, which have bounds of their own.
    """
    block.add_component(name, constraint := pyo.Constraint(pyo.Any))
    rows, count = hull(axis.scheme.state_points)[1:-1].tolist(), len(axis.scheme.points)
    for element, start in enumerate(axis.ends[:-1]):
        times = [start, *axis.points[element * count : (element + 1) * count]]
        inner = [t for t in times if t not in axis.ends[element : element + 2]]
        for key, *built in zip(ids, *(bound.tolist() for bound in bounds), strict=True):
            sides = _Sides(tuple(built), [state[key, t] for t in inner], None) if editable else None
            for t, row in zip(times[1:], rows, strict=False):
                _add_range(constraint, (key, t), row, [state[key, s] for s in times], tuple(built), sides)
