"""The time set of a Pyomo model, discretized by collocation with pyomo.dae."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
import pyomo.core as pyo
from pyomo.dae import ContinuousSet
from pyomo.dae.plugins.colloc import Collocation_Discretization_Transformation

from phflow._common import Array, Id
from phflow._libraries import Block, Component, Expr, Variable
from phflow.discretization.mesh import Mesh
from phflow.discretization.schemes import Polynomials, Scheme
from phflow.program.scaling import values_of
from phflow.program.sums import times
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
