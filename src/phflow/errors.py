"""The errors and warnings that phflow raises."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any


class PhflowError(Exception):
    """Base class of every error that phflow raises."""


class InputError(PhflowError, ValueError):
    """The input is malformed, or the chosen method cannot represent it."""


class NotInResult(InputError, AttributeError):
    """This result has no such table. As an AttributeError, it lets `hasattr` and inspectors go on."""


class InfeasibleError(PhflowError):
    """No flow meets the supplies and bounds.

    `nodes` is the set that cannot be balanced, `shortfall` the amount by which it misses, `edges`
    the edges that limit it and, over time, `time` the moment from which it is short.
    """

    def __init__(
        self,
        message: str,
        nodes: Sequence[str | int] = (),
        shortfall: float | None = None,
        edges: Sequence[str | int] = (),
        time: float | None = None,
    ) -> None:
        super().__init__(message)
        self._advice = ""  # the end of the message, which says what the user might do
        self.nodes = tuple(nodes)
        self.shortfall = shortfall
        self.edges = tuple(edges)
        self.time = time


class UnboundedError(PhflowError):
    """The cost falls without limit. `cycle` holds the edges along which it does."""

    def __init__(self, message: str, cycle: Sequence[str | int] = ()) -> None:
        super().__init__(message)
        self.cycle = tuple(cycle)


class SolverError(PhflowError):
    """A solver failed, or its answer did not pass the independent check."""


def status_of(error: PhflowError) -> str:
    """Return the status that a table or a report shows for an error."""
    statuses = {InfeasibleError: "infeasible", UnboundedError: "unbounded", InputError: "error"}
    return next((status for kind, status in statuses.items() if isinstance(error, kind)), "failed")


def without_advice(error: PhflowError) -> str:
    """Return an error's message without its closing advice, for a caption or a table."""
    return str(error).removesuffix(error._advice if isinstance(error, InfeasibleError) else "")


class LimitWarning(UserWarning):
    """A method stopped before it reached the tolerance; the result has status "limit"."""


class InputWarning(UserWarning):
    """A part of a file was not used, or a file holds an approximation."""


class NoSolution(Exception):
    """A solver ended without an answer. This is internal: the caller diagnoses it, and tells the user."""

    def __init__(self, status: str, solver: str, message: str = "", is_proof: bool = True) -> None:
        super().__init__(f"{solver or 'the method'} ended with the status {message or status!r}")
        self.status, self.solver, self.is_proof = status, solver, is_proof
        self.x: Any = ()  # the variables, as the solver left them

    @property
    def as_limit(self) -> str:
        """The limit to report if the method falls back on an earlier answer."""
        return "the time limit" if self.status == "limit" else "the solver's precision"

    def for_user(self, subject: str) -> PhflowError:
        """Return the public error to raise if no more is known than the solver's status."""
        if self.status == "infeasible" and not self.is_proof:
            return InfeasibleError(f"no answer to {subject} was found; without convexity that is not a proof")
        if self.status == "infeasible":
            return InfeasibleError(f"{subject} is infeasible")
        if self.status == "unbounded":
            return UnboundedError(f"{subject} is unbounded")
        if self.status == "limit":
            return SolverError(f"a limit on time or iterations came before any feasible answer to {subject}")
        return SolverError(f"{self} on {subject}, before it had a feasible answer")
