"""`compare`: several methods on one problem."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any, Unpack, overload

from phflow._common import require_choice
from phflow.errors import InputError, SolverError
from phflow.methods.table import COMPARED, METHODS, Method
from phflow.methods.task import SolveOptions
from phflow.network.network import Network
from phflow.problem import Problem, pose_source
from phflow.results.comparison import Comparison, Note
from phflow.results.result import Outcome, Result
from phflow.solving.choice import OPTIONS_OF_EVERY_METHOD, require_able
from phflow.solving.driver import solve

if TYPE_CHECKING:
    from phflow.results.trajectory import OptimalTrajectory
    from phflow.systems.control import ControlProblem

_MOST_FLOWS = 100_000


@overload
def compare(
    problem: Network, methods: Sequence[str] = COMPARED, **options: Unpack[SolveOptions]
) -> Comparison[Result]: ...
@overload
def compare(
    problem: ControlProblem, methods: Sequence[str] = COMPARED, **options: Unpack[SolveOptions]
) -> Comparison[OptimalTrajectory]: ...
def compare(
    problem: Network | ControlProblem, methods: Sequence[str] = COMPARED, **options: Unpack[SolveOptions]
) -> Comparison[Outcome]:
    """Solve a Network or a ControlProblem by several methods, and return their results side by side.

    problem  the Network or ControlProblem
    methods  the names of the methods, as for `solve`
    options  those of `solve`; each goes to the methods that have it

    Returns a Comparison, which maps each method to its result. A method that refuses the problem or fails on
    it gets an entry in `notes` instead. Raises InfeasibleError or UnboundedError as `solve` does.
    """
    posed = pose_source(problem, options.get("unmet"))
    names = [methods] if isinstance(methods, str) else list(methods)
    if not names:
        raise InputError("there are no methods to compare")
    for name in names:
        require_choice("method", name, METHODS)
    usable = {name: OPTIONS_OF_EVERY_METHOD | METHODS[name].options(posed) for name in names}
    if posed.has_commodities:
        for name in names:
            usable[name] -= METHODS[name].not_with_commodities
    for option in options:
        require_choice("option", option, sorted(set().union(*usable.values())))
    _load_libraries([METHODS[name] for name in names])
    answers: dict[str, Outcome | Note] = {}
    for name in names:
        try:
            require_able(METHODS[name], posed)
            if options.get("time_limit") is None:
                _require_modest_size(METHODS[name], posed)
        except InputError as refusal:
            answers[name] = Note("refused", str(refusal))
            continue
        own: dict[str, Any] = {option: value for option, value in options.items() if option in usable[name]}
        try:
            answers[name] = solve(problem, name, **own)
        except SolverError as failure:
            answers[name] = Note("failed", str(failure))
    return Comparison(answers)


def _require_modest_size(method: Method, problem: Problem) -> None:
    """Refuse a method that would take hours on this many commodity flows and so hold up the comparison."""
    if problem.is_routing_problem and any(each.is_in(problem) for each in method.slowed_by):
        flows = len(problem.network.edges) * problem.network.commodity_count
        if flows > _MOST_FLOWS:
            raise InputError(
                f"{flows:,} flows of commodities on edges would take it very long; "
                "with a time limit it is compared all the same"
            )


def _load_libraries(methods: list[Method]) -> None:
    """Import what the methods need, so that the import is not counted as the first method's solving time."""
    for module in ("solvers.highs", "methods.lp.model", "methods.lp.commodities"):
        import_module(f"phflow.{module}")
    for method in methods:
        getattr(method.module, "load_ipopt", lambda: None)()
