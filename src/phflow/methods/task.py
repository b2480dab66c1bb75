"""The Task and the Options that each method gets, in its function `solve(task, options) -> Answer`."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypedDict

import numpy as np

from phflow._common import Array, Values, brief, require_choice
from phflow._libraries import FloatSeries
from phflow.deadline import Deadline
from phflow.discretization.mesh import Mesh, even_mesh_for
from phflow.discretization.schemes import Scheme, scheme_named
from phflow.errors import InputError
from phflow.formulations.formulate import formulate
from phflow.methods.table import ENGINES, LP, Engine, Method
from phflow.network.data import NetworkData
from phflow.network.durations import Length
from phflow.network.values import as_count, as_number, as_positive
from phflow.program.matrices import Matrices
from phflow.program.solution import Answer, Grid, SolverStats
from phflow.solvers.choice import PyomoSolver, SolverChoice
from phflow.tolerances import DEFAULT_TOLERANCE, MOST_DECAY, ROUNDING

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from phflow.formulations.record import BuildRecord
    from phflow.systems.control import ControlProblem

# Small problems aim at this share of the tolerance: flows and prices are only as exact as the gap's root.
SMALL_PROBLEM_AIM = 1e-4


@dataclass(frozen=True)
class Task:
    """One program to solve: static, or over time on a `grid`."""

    # A network is in matrix form and without piecewise costs, unless it is a routing problem.
    problem: NetworkData | ControlProblem
    convex: bool = True
    previous: Answer | None = None  # to start from: the answer on the last grid, or to a similar network
    start: Array | None = None  # a feasible flow, if the method asks for one and no gain depends on the flow
    record: BuildRecord | None = None  # the user's own model of a static network, to solve as it is
    times: Array | None = None  # of the rows of a time-expanded network
    grid: Grid | None = None
    enclosed: bool = True  # the polynomials must keep their bounds between the collocation points too
    is_relaxed: bool = False  # solve Pullan's relaxation, which gives a lower bound

    @property
    def network(self) -> NetworkData:
        assert isinstance(self.problem, NetworkData)
        return self.problem

    @cached_property
    def matrices(self) -> Matrices:
        return formulate(self.network)

    @property
    def mesh(self) -> Mesh:
        assert self.grid is not None
        return self.grid.mesh

    @property
    def by_steps(self) -> bool:
        return self.grid is not None and self.grid.by_steps

    @property
    def guess(self) -> Array | None:
        """A static flow near the optimum, which need not be feasible."""
        return None if self.previous is None else self.previous.flow


class WarmStart(NamedTuple):
    """The solution of a similar network, for a method to start from."""

    network: NetworkData  # as the method saw it
    answer: Answer
    gap: float
    violation: float

    def allowed(self, tolerance: float) -> float:
        """Return the gap up to which this solution counts as optimal for the new network too.

        The whole tolerance would hide a small but real saving.
        """
        return min(2 * self.gap + ROUNDING, tolerance)

    def fits(self, other: NetworkData) -> bool:
        """Return whether the networks differ only in their numbers, so that a flow of one fits the other."""

        def shape(network: NetworkData) -> list[Any]:
            stocks, edges = network.stocks, network.edges
            of_edges = [edges.tail, edges.head, edges.transit, edges.is_pipe, edges.ramp < math.inf]
            limits = getattr(network, "state_limits", None)
            of_stocks = [stocks.row, stocks.starts_free, 0 if limits is None else len(limits.lower)]
            is_lossless = edges.lossless and not stocks.leak.any()
            return [*of_edges, *of_stocks, is_lossless, network.horizon, network.start]

        return all(map(np.array_equal, shape(self.network), shape(other)))


class Iterate(SimpleNamespace):
    """What a callback gets: a row of the history as attributes, and the flow where the method has one."""

    iteration: int
    cost: float
    gap: float
    seconds: float
    flow: FloatSeries | None


class DaskClient(Protocol):
    def get_executor(self) -> object: ...


Callback = Callable[[Iterate], object]


class SolveOptions(TypedDict, total=False):
    """The keywords of `solve`, which describes them."""

    engine: str | None
    solver: str | PyomoSolver | None
    solver_options: Mapping[str, Any] | None
    tee: bool
    unmet: float | None
    tolerance: float
    time_limit: float | None
    max_iterations: int | None
    callback: Callback | None
    start: Values | None
    rule: str | None
    segments: int | None
    scheme: str | None
    elements: int | None
    step: Length | None
    window: Length | None
    overlap: Length | None
    horizon: float | None
    executor: Executor | DaskClient | None


@dataclass(frozen=True)
class Options:
    method: Method = LP
    engine: Engine = "pyomo"
    solver: SolverChoice = field(default_factory=SolverChoice)
    tolerance: float = DEFAULT_TOLERANCE
    deadline: Deadline = field(default_factory=Deadline)
    max_iterations: int | None = None
    callback: Callback | None = None
    start: Values | None = None
    rule: str | None = None
    segments: int | None = None
    scheme: str | None = None
    elements: int | None = None
    step: float | None = None
    window: float | None = None
    overlap: float | None = None
    horizon: float | None = None
    executor: Executor | DaskClient | None = None
    may_change_engine: bool = False  # no option needs Pyomo, so a large grid may use the arrays engine
    on_model: bool = False  # the method solves the user's own Pyomo model, not the network behind it
    on_time_grid: bool = False  # this solve is one of several while a time grid is refined
    may_presolve: bool = True
    warm_start: WarmStart | None = None  # in a sweep, the solution of the base case
    label: Callable[[Array], FloatSeries] | None = None  # turns an iterate into what the callback sees
    began: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    @property
    def fixed_grid(self) -> bool:
        return bool(self.step or self.elements)

    def static_grid(self, usual_elements: int) -> tuple[Mesh, Scheme]:
        """Return the mesh and the scheme of the control problem that stands for a static network."""
        mesh = even_mesh_for(self.horizon or 1.0, self.elements or usual_elements, self.step)
        return mesh, scheme_named(self.scheme, "backward")

    def for_one_grid(self, decay: float = 0.0) -> Options:
        """Return the options for one grid, leaving most of the tolerance for the discretization error.

        `decay` is the largest leak·horizon. If it is large, presolve is unsafe.
        """
        return replace(self, tolerance=self.tolerance / 5, on_time_grid=True, may_presolve=decay < MOST_DECAY)

    @property
    def presolves(self) -> bool | None:
        """Whether to presolve, which pays on a time grid. None leaves it to the structure of the program."""
        return (self.on_time_grid or None) if self.may_presolve else False

    def aim(self, curved: int) -> float:
        """Return the gap to aim for. It is smaller with few `curved` variables, as iterations are cheap."""
        is_small = curved <= 100 and not self.on_time_grid
        return self.tolerance * (SMALL_PROBLEM_AIM if is_small else 0.5)

    def reached_limit(self, iterations: int, usual_most: int) -> str:
        if self.deadline.passed:
            return "the time limit"
        most = usual_most if self.max_iterations is None else self.max_iterations
        return f"the limit of {most} iterations" if iterations >= most else ""

    def report(self, stats: SolverStats, flow: Array | None = None, **row: Any) -> None:
        """Add a row to the history, and show it to the callback."""
        stats.record(row | {"seconds": self.seconds}, flow)
        if self.callback is not None:
            shown = self.label(flow) if self.label and flow is not None else None
            self.callback(Iterate(**({"gap": math.nan} | stats.history[-1]), flow=shown))


def start_clock(time_limit: Any) -> Deadline:
    return Deadline(as_number("time_limit", math.inf if time_limit is None else time_limit, 0, math.inf))


def checked_options(method: Method, given: Mapping[str, Any], deadline: Deadline | None = None) -> Options:
    """Validate the user's options, each by itself. None stands for an option that was left out."""
    values = {name: value for name, value in given.items() if value is not None}
    require_choice("engine", values.get("engine", "pyomo"), ENGINES)
    require_choice("rule", values.get("rule", "plain"), ("curvature", "plain"))
    scheme_named(values.get("scheme"))
    if "elements" in values and "step" in values:
        raise InputError("give elements or step, not both")
    values["solver"] = SolverChoice.of(
        values.get("solver"), values.pop("solver_options", {}), values.pop("tee", False)
    )
    if "callback" in values and not callable(values["callback"]):
        raise InputError(f"callback must be a function, not {brief(values['callback'])}")
    for name in values.keys() & {"max_iterations", "segments", "elements"}:
        values[name] = as_count(name, values[name])
    for name in values.keys() & {"step", "window", "horizon"}:
        values[name] = as_positive(name, values[name])
    if "overlap" in values:
        values["overlap"] = as_number("overlap", values["overlap"], least=0)
        if not values["overlap"] < values.get("window", 0):
            raise InputError("overlap needs a window that is longer than it")
    tolerance = as_number("tolerance", values.pop("tolerance", DEFAULT_TOLERANCE))
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance must lie between 0 and 1, but is {tolerance:g}")
    time_limit = values.pop("time_limit", None)
    deadline = deadline or start_clock(time_limit)
    return Options(method, tolerance=tolerance, deadline=deadline, began=deadline.began, **values)
