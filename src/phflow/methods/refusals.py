"""Why a method will not take a problem, and which one will: from the features and the table."""

from __future__ import annotations

from collections.abc import Iterable

from phflow.errors import InputError
from phflow.methods.features import ANYWHERE, FEATURES, Feature
from phflow.methods.pose import Posed
from phflow.methods.table import LP, METHODS, Method


def _first_found(posed: Posed, features: Iterable[Feature]) -> tuple[Feature, str] | None:
    for feature in features:
        place = feature.find(posed)
        if place is not None:
            return feature, place
    return None


def _beyond(method: Method) -> list[Feature]:
    return [feature for feature in FEATURES if feature not in method.represents]


def _has_what_it_needs(method: Method, posed: Posed) -> bool:
    return method.needs is None or method.needs.find(posed) is not None


def can_solve(method: Method, posed: Posed) -> bool:
    return _first_found(posed, _beyond(method)) is None and _has_what_it_needs(method, posed)


def _way_out(posed: Posed) -> str:
    """The usual method if that will do, and otherwise all that can."""
    able = [method for method in METHODS.values() if can_solve(method, posed)]
    names = [repr(method.name) for method in ([LP] if LP in able else able)]
    return " and ".join(names) or "no method"


def refuse_features(posed: Posed, features: Iterable[Feature], user: str) -> None:
    """Raise if the problem has one of these. `user` is whatever cannot represent them."""
    if found := _first_found(posed, features):
        feature, place = found
        where = "" if place == ANYWHERE else f" ({place})"
        advice = f", or {feature.advice}" if feature.advice else ""
        raise InputError(f"{user} cannot represent {feature.name}{where}; {_way_out(posed)} can{advice}")


def require_able(method: Method, posed: Posed, user: str | None = None) -> None:
    """`user` is what the message calls the method, if something else relies on it."""
    user = user or f"method {method.name!r}"
    refuse_features(posed, _beyond(method), user)
    if method.needs and not _has_what_it_needs(method, posed):
        raise InputError(f"{user} needs {method.needs.name}; {_way_out(posed)} solves one without")
