"""The answer to a ControlProblem."""

from __future__ import annotations

from dataclasses import dataclass

from phflow.results.result import Outcome
from phflow.systems.simulation import Trajectory


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OptimalTrajectory(Outcome, Trajectory):
    """The answer to a ControlProblem: a Trajectory with the figures of a Result."""
