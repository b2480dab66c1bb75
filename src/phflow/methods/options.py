"""The options of `solve`: as the user gives them, and checked."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Protocol, TypedDict

from phflow._common import Array, Values, brief, require_choice
from phflow._libraries import FloatSeries
from phflow.deadline import Deadline
from phflow.discretization.mesh import Mesh, even_mesh_for
from phflow.discretization.schemes import Scheme, scheme_named
from phflow.errors import InputError
from phflow.methods.table import ENGINES, LP, Engine, Method
from phflow.network.durations import Length
from phflow.network.values import as_count, as_number, as_positive
from phflow.program.answer import SolverStats
from phflow.solvers.choice import PyomoSolver, SolverChoice
from phflow.tolerances import DEFAULT_TOLERANCE, MOST_DECAY

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from phflow.methods.task import WarmStart

# Small problems aim at this share of the tolerance: flows and prices are only as exact as the gap's root.
SMALL_PROBLEM_AIM = 1e-4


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
    near: WarmStart | None = None  # in a sweep, the solution of the base case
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
