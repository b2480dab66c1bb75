"""A pyomo.dae time axis that avoids the traps of its discretization."""

from __future__ import annotations

import bisect
import math
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.dae import ContinuousSet
from pyomo.dae.plugins.colloc import Collocation_Discretization_Transformation

from phflow._common import Array
from phflow.grids.mesh import Mesh
from phflow.grids.schemes import Polynomials, Scheme
from phflow.tolerances import SHORTEST_FOR_PYOMO_DAE


class TimeAxis:
    """Puts `t` on a block; `discretize` then adds `points` and `weight`.

    t          a ContinuousSet, in multiples of `time_unit`. States live on all of it.
    points     the collocation points. Controls live only here: elsewhere they would move no state.
    weight[t]  the scheme's own quadrature. pyomo.dae's Integral is always the trapezoid rule,
               and an optimizer exploits its mismatch with the dynamics.
    """

    def __init__(self, block: Any, mesh: Mesh, scheme: Scheme) -> None:
        self.mesh, self.scheme = mesh, scheme
        # pyomo.dae rounds the points that it adds to six decimals; they must stay apart.
        shortest = float(mesh.lengths.min())
        self.unit = 1.0 if shortest >= SHORTEST_FOR_PYOMO_DAE else 10.0 ** math.floor(math.log10(shortest))
        self.ends = [float(f"{end / self.unit:.15g}") for end in mesh.ends.tolist()]
        self.points: list[float] = []
        block.time_unit = pyo.Param(initialize=self.unit)
        block.t = ContinuousSet(initialize=self.ends)

    def discretize(self, block: Any) -> None:
        scheme = self.scheme
        # Pyomo searches this linearly, once per equation, which is quadratic in the elements.
        search = bisect.bisect_left if scheme.points[-1] == 1 else bisect.bisect_right
        block.t.get_lower_element_boundary = lambda t: self.ends[max(search(self.ends, t) - 1, 0)]
        Collocation_Discretization_Transformation().apply_to(
            block, wrt=block.t, nfe=len(self.mesh), ncp=len(scheme.points), scheme=scheme.family
        )
        del block.t.get_lower_element_boundary
        without_point = set(self.ends) if scheme.points[-1] < 1 else {0.0}
        self.points = [t for t in block.t if t not in without_point]
        block.points = pyo.Set(initialize=self.points)
        weights = dict(zip(self.points, self.mesh.weights(scheme).tolist(), strict=True))
        block.weight = pyo.Param(block.points, initialize=weights)

    def table(self, variable: Any, ids: Any, times: list[float] | None = None) -> list[list[Any]]:
        """A variable's entries with a row per time, by default per collocation point."""
        return [[variable[k, t] for k in ids] for t in (self.points if times is None else times)]

    def values(self, variable: Any, ids: Any, times: list[float] | None = None) -> Array:
        rows = self.table(variable, ids, times)
        return np.array([[entry.value for entry in row] for row in rows], dtype=float).reshape(len(rows), -1)

    def states(self, *variables: tuple[Any, Any]) -> Polynomials:
        """The polynomials of state variables, each given with its ids."""
        at_ends, at_points = (
            np.hstack([self.values(variable, ids, times) for variable, ids in variables])
            for times in (self.ends, self.points)
        )
        return Polynomials.of_states(self.mesh.ends, self.scheme, at_ends, at_points)
