"""Call a user's function on Pyomo variables, to get it as an expression."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import pyomo.core as pyo
from pyomo.common.errors import PyomoException

from phflow._common import brief
from phflow._libraries import Expr, Variable
from phflow.errors import InputError, PhflowError


def symbols(name: str, count: int) -> list[Variable]:
    """Return `count` Pyomo variables that belong to no model."""
    variables = pyo.Var(range(count), name=name)
    variables.construct()
    return list(variables.values())


@contextmanager
def tracing(what: str) -> Iterator[None]:
    """Turn an error in a user's function into an InputError that says which operations are allowed."""
    try:
        yield
    except PhflowError:
        raise
    except (PyomoException, ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        reason = str(error).strip().splitlines()[0] if str(error).strip() else type(error).__name__
        raise InputError(
            f"{what} cannot be written as a Pyomo expression ({reason}). Use arithmetic and "
            "pyomo.environ's exp, log, sqrt, sin and so on; not math, NumPy, if, min or max"
        ) from error


def as_expression(what: str, value: Any) -> Expr:
    if isinstance(value, Real):
        if not abs(value) < float("inf"):  # type: ignore[operator]
            raise InputError(f"{what} is {value}")
        return float(value)
    if not getattr(value, "is_numeric_type", bool)():
        raise InputError(f"{what} must give one number, not {brief(value)}")
    return value


def trace(what: str, function: Callable[..., Expr], *arguments: Any) -> Expr:
    """Call a user's function on Pyomo variables, and return the expression. `what` names it in errors."""
    with tracing(what):
        return as_expression(what, function(*arguments))
