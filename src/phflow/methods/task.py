"""What a method's entry point is given, and what it answers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from phflow._common import Array
from phflow.discretization.mesh import Mesh
from phflow.discretization.plan import TimedSolution
from phflow.discretization.schemes import Polynomials, Scheme
from phflow.discretization.time_schemes import SLOPED, STEADY, TimeScheme
from phflow.network.commodities import Shares
from phflow.network.data import NetworkData
from phflow.network.ramps import has_ramps
from phflow.program.expansion import Expansion, can_expand
from phflow.program.layout import Layout
from phflow.program.matrices import Matrices
from phflow.program.samples import Samples, scheme_for
from phflow.results.effort import SolverStats
from phflow.solvers.program import Basis
from phflow.tolerances import ROUNDING

if TYPE_CHECKING:
    from phflow.systems.control import ControlProblem


@dataclass(frozen=True)
class StaticTask:
    network: NetworkData  # the matrix form, balanced and without piecewise costs; or commodities to be routed
    convex: bool = True
    start: Array | None = None  # a feasible flow, if the method asks for one and no gain depends on the flow
    guess: Array | None = None  # near the optimum, but not feasible
    prices: Array | None = None  # that go with the guess, if it answers a similar network
    times: Array | None = None  # of the nodes of a time-expanded network, and of the rows of its coupling
    basis: Basis | None = None  # to start from


@dataclass
class StaticResult:
    """A static flow, not yet checked."""

    flow: Array
    prices: Array
    stats: SolverStats
    gap: float = math.nan  # as the method itself knows it
    bound: float = math.nan  # on the cost, from a search among integers: prices prove nothing there
    is_in_model: bool = False  # the user's model holds it, in all its variables
    basis: Basis | None = None  # of the linear program of a time-expanded network
    shares: Shares | None = None  # from the methods that route commodities on paths, in place of `prices`


class WarmBasis(NamedTuple):
    """The basis of a time-expanded network, for the next grid to start from."""

    layout: Layout
    basis: Basis

    def carried_to(self, layout: Layout) -> Basis | None:
        """Each copy stands where the one that it was cut from stood."""
        if layout.copies is not self.layout.copies:
            return None
        columns, rows = layout.sources_in(self.layout)
        return Basis(self.basis.columns[columns], self.basis.rows[rows])


@dataclass(frozen=True)
class TimedTask:
    """A network over time, on one grid."""

    network: Matrices  # without piecewise costs
    mesh: Mesh
    convex: bool = True
    previous: TimedSolution | None = None  # the answer on the last grid
    enclosed: bool = True  # polynomials keep their bounds between the collocation points too
    by_steps: bool = False  # the user has fixed the grid
    warm: WarmBasis | None = None

    def scheme(self, name: str | None) -> Scheme:
        """Where steady flows do as well as any, the midpoint rule is ten times as fast."""
        is_enough = _suits_steady_flows(self.network, self.mesh, self.by_steps)
        return scheme_for(self.network, name or ("midpoint" if is_enough else None), self.by_steps)

    def samples(self, scheme: str | None) -> Samples:
        return Samples(self.network, self.mesh, self.scheme(scheme), self.enclosed, self.by_steps)

    @property
    def copies(self) -> TimeScheme:
        """Steady flows cannot meet a sloped supply or bound, or a ramp, at every instant. Lines can."""
        network = self.network
        if self.by_steps or not self.enclosed or network.edges.lot.any():
            return STEADY
        needs_lines = has_ramps(network) or (network.is_piecewise_linear and network.has_sloped_amounts)
        return SLOPED if needs_lines and self.mesh.fits(network.edges.transit) else STEADY

    def expansion(self) -> Expansion:
        return Expansion(self.network, self.mesh, self.copies, self.by_steps)


def _suits_steady_flows(network: NetworkData, mesh: Mesh, is_fixed: bool) -> bool:
    """Supplies and bounds are steps. So are the costs; or they are linear, and the grid finds each switch."""
    edges, stocks = network.edges, network.stocks
    is_plain = can_expand(network) and not (
        stocks.leak.any() or has_ramps(network) or network.has_sloped_amounts
    )
    if not (is_plain and network.is_piecewise_linear and mesh.fits(edges.transit)):
        return False
    costs_slope = stocks.cost.any() or any(
        getattr(each, "is_sloped", True) for each in network.all_profiles()
    )
    return not costs_slope or not (is_fixed or edges.has_nonlinear_cost.any())


@dataclass(frozen=True)
class TimedResult:
    plan: TimedSolution
    stats: SolverStats
    gap: float = math.nan  # of the discretized problem
    warm: WarmBasis | None = None


class WarmStart(NamedTuple):
    """The answer to a similar network, for a method to start from."""

    network: NetworkData  # as the method saw it
    answer: StaticResult | TimedResult
    gap: float
    violation: float

    def allowed(self, tolerance: float) -> float:
        """The gap at which it still serves. The whole tolerance would hide a small, true saving."""
        return min(2 * self.gap + ROUNDING, tolerance)

    def fits(self, other: NetworkData) -> bool:
        """Whether the two differ in their numbers only, so that a flow of one is read on both."""

        def shape(network: NetworkData) -> list[Any]:
            stocks, edges = network.stocks, network.edges
            of_edges = [edges.tail, edges.head, edges.transit, edges.is_pipe, edges.ramp < math.inf]
            limits = getattr(network, "state_limits", None)
            of_stocks = [stocks.row, stocks.starts_free, 0 if limits is None else len(limits.lower)]
            is_lossless = edges.lossless and not stocks.leak.any()
            return [*of_edges, *of_stocks, is_lossless, network.horizon, network.start]

        return all(map(np.array_equal, shape(self.network), shape(other)))


@dataclass(frozen=True)
class SystemTask:
    """A ControlProblem, on one grid."""

    problem: ControlProblem
    mesh: Mesh
    previous: SystemResult | None = None
    cost_size: float | None = None  # as the check found it on the last grid


@dataclass(frozen=True)
class SystemResult:
    states: Polynomials
    inputs: Polynomials
    stats: SolverStats
    gap: float = math.nan  # of the discretized problem
