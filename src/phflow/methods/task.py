"""What a method's entry point is given, and what it answers. One for models is given the Posed itself."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from phflow._common import Array
from phflow.grids.mesh import Mesh
from phflow.grids.plan import Plan
from phflow.grids.samples import Samples, scheme_for
from phflow.grids.schemes import Polynomials
from phflow.network.columns import Columns
from phflow.results.effort import Effort

if TYPE_CHECKING:
    from phflow.systems.control import ControlProblem


@dataclass(frozen=True)
class StaticTask:
    network: Columns  # balanced, and without piecewise costs
    convex: bool = True
    start: Array | None = None  # a feasible flow, if the method asks for one and no gain depends on the flow
    guess: Array | None = None  # near the optimum, but not feasible


@dataclass
class Answer:
    """A static flow, not yet checked."""

    flow: Array
    prices: Array
    effort: Effort
    gap: float = math.nan  # as the method itself knows it
    bound: float = math.nan  # on the cost, from a search among integers: prices prove nothing there
    is_in_model: bool = False  # the user's model holds it, in all its variables


@dataclass(frozen=True)
class TimedTask:
    """A network over time, on one grid."""

    network: Columns  # without piecewise costs
    mesh: Mesh
    convex: bool = True
    previous: Plan | None = None  # the answer on the last grid
    enclosed: bool = True  # polynomials keep their bounds between the collocation points too

    def samples(self, scheme: str | None) -> Samples:
        return Samples(self.network, self.mesh, scheme_for(self.network, scheme), self.enclosed)


@dataclass(frozen=True)
class TimedAnswer:
    plan: Plan
    effort: Effort
    gap: float = math.nan  # of the discretized problem


@dataclass(frozen=True)
class SystemTask:
    """A ControlProblem, on one grid."""

    problem: ControlProblem
    mesh: Mesh
    previous: SystemAnswer | None = None
    cost_size: float | None = None  # as the check found it on the last grid


@dataclass(frozen=True)
class SystemAnswer:
    states: Polynomials
    inputs: Polynomials
    effort: Effort
    gap: float = math.nan  # of the discretized problem
