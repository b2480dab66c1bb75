"""Why a method will not take a problem, and which one will: from the features and the table."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from phflow.errors import InfeasibleError, InputError
from phflow.methods.capabilities import ANYWHERE, FEATURES, Feature
from phflow.methods.table import LP, METHODS, Method
from phflow.problem import Problem


def _first_found(problem: Problem, features: Iterable[Feature]) -> tuple[Feature, str] | None:
    for feature in features:
        place = feature.find(problem)
        if place is not None:
            return feature, place
    return None


def _unsupported(method: Method) -> list[Feature]:
    return [feature for feature in FEATURES if feature not in method.represents]


def _has_what_it_needs(method: Method, problem: Problem) -> bool:
    return method.needs is None or method.needs.find(problem) is not None


def can_solve(method: Method, problem: Problem) -> bool:
    """Return whether the method represents every feature of the problem, and finds what it needs."""
    return _first_found(problem, _unsupported(method)) is None and _has_what_it_needs(method, problem)


def _alternatives(problem: Problem, of_formulation: bool = False) -> str:
    """Name what can solve the problem: "lp" if it can, or else all methods that can; or a formulation."""
    able = [method for method in METHODS.values() if can_solve(method, problem)]
    able = [LP] if LP in able else able
    if of_formulation and able:
        return f"formulation {able[0].formulation!r}"
    return " and ".join(repr(method.name) for method in able) or "no method"


def refuse_features(problem: Problem, features: Iterable[Feature], user: str) -> None:
    """Raise if the problem has one of these. `user` is whatever cannot represent them."""
    if found := _first_found(problem, features):
        feature, place = found
        where = "" if place == ANYWHERE else f" ({place})"
        advice = f", or {feature.advice}" if feature.advice else ""
        able = _alternatives(problem, of_formulation=user.startswith("formulation"))
        raise InputError(f"{user} cannot represent {feature.name}{where}; {able} can{advice}")


def require_able(method: Method, problem: Problem, user: str | None = None) -> None:
    """Raise if the method cannot solve the problem. `user` replaces the method's name in the message."""
    user = user or f"method {method.name!r}"
    refuse_features(problem, _unsupported(method), user)
    if method.needs and not _has_what_it_needs(method, problem):
        raise InputError(f"{user} needs {method.needs.name}; {_alternatives(problem)} solves one without")


def with_advice(error: InfeasibleError, problem: Problem) -> InfeasibleError:
    """Append advice on `input` and `unmet` to the error, where those are sure to restore feasibility."""
    if not (error.nodes or error.shortfall) or problem.edits or problem.stated.question.ends:
        return error
    network = problem.stated
    sides = network.edges, network.controls
    is_forced = any(
        np.any(rows.lower > 0) or np.any(rows.capacity < 0) or "lower" in rows.profiles for rows in sides
    )
    if is_forced or not np.isnan(network.stocks.final).all() or network.edges.is_pipe.any():
        return error
    how = "unmet=COST (--unmet)" if problem.block is None else "build with unmet=COST"
    error._advice = (
        f". An input in place of a supply makes it an upper limit; {how} ships what can be shipped"
    )
    error.args = (f"{error}{error._advice}",)
    return error
