"""Fast access to Pyomo's data. This is the only module that touches Pyomo's private attributes.

Pyomo's public calls validate every value, which for plain floats takes several times as long as storing it.
The shortcuts are tested on import. If this version of Pyomo fails the test, the public calls are used.
"""

from __future__ import annotations

import bisect
import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.param import ParamData

from phflow._common import Array
from phflow._libraries import Block, Component, Expr, Variable
from phflow.deadline import TimeLimitExceeded, check_deadline

_PLAIN = {float, type(None)}


def _make_entries(parameter: Component, index: Iterable[Any], values: Iterable[float]) -> None:
    for key, value in zip(index, values, strict=True):
        parameter._data[key] = entry = ParamData(parameter)
        entry._index, entry._value = key, value


def _shortcuts_work() -> bool:
    """Return whether this version of Pyomo keeps its data where the shortcuts expect it."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(["a"], bounds=(0.0, 1.0))
    model.p = pyo.Param(["a"], mutable=True, within=pyo.Any)
    try:
        x = model.x["a"]
        read = x._lb, x._ub, x._domain is pyo.Reals
        x._lb, x._ub = 2.0, None
        _make_entries(model.p, ["a"], [3.0])
        written = x.bounds, model.p["a"].value, model.p["a"].index()
    except (AttributeError, KeyError, TypeError, ValueError):
        return False
    return read == (0.0, 1.0, True) and written == ((2.0, None), 3.0, "a")


USE_SHORTCUTS = _shortcuts_work()
# Pyomo logs an error for each component whose rule raises. A time limit is no error.
logging.getLogger("pyomo.core").addFilter(lambda record: not isinstance(sys.exc_info()[1], TimeLimitExceeded))


def add_mutable(block: Block, name: str, index: Any, values: Iterable[float], **settings: Any) -> None:
    """Add a mutable Param with a value for each member of `index`."""
    parameter = pyo.Param(index, mutable=True, within=pyo.Any, **settings)
    block.add_component(name, parameter)
    if USE_SHORTCUTS:
        _make_entries(parameter, index, values)
    else:
        parameter.store_values(dict(zip(index, values, strict=True)))


def set_values(parameter: Component, values: Array) -> None:
    for entry, value in zip(parameter.values(), values.ravel().tolist(), strict=True):
        if USE_SHORTCUTS:
            entry._value = value
        else:
            entry.set_value(value)


def value_of(term: Expr) -> float:
    """Return the value of a number, a parameter, or an expression without variables."""
    if USE_SHORTCUTS and type(term) is ParamData and type(term._value) is float:
        return term._value
    return term() if callable(term) else term


def set_bounds(variables: Iterable[Variable], lower: Array, upper: Array) -> None:
    least = np.where(lower == -np.inf, np.array(None), lower).ravel().tolist()
    most = np.where(upper == np.inf, np.array(None), upper).ravel().tolist()
    for variable, lb, ub in zip(variables, least, most, strict=True):
        if USE_SHORTCUTS:
            variable._lb, variable._ub = lb, ub
        else:
            variable.bounds = lb, ub


def bounds_of(variable: Variable) -> tuple[float | None, float | None]:
    """Return a variable's bounds. Both bounds of a fixed variable are its value."""
    if variable.fixed:
        return variable.value, variable.value
    if USE_SHORTCUTS and variable._domain is pyo.Reals:
        plain = variable._lb, variable._ub
        if _PLAIN.issuperset(map(type, plain)):
            return plain
    return variable.bounds


def _itself(component: Component) -> Component:
    return component


def make_picklable(component: Component) -> None:
    """Remove what cannot be pickled: a component's rule, and pyomo.dae's closures and weak references."""
    kept: dict[str, Any] = component.__dict__
    for name in kept.keys() & {"rule", "_rule"}:  # the name depends on Pyomo's version
        setattr(component, name, None)
    if "_sVar" in kept:  # a DerivativeVar
        kept.pop("_expr", None)
    for key, reference in kept.get("_derivative", {}).items():
        kept["_derivative"][key] = partial(_itself, reference())


@contextmanager
def elements_found_by_bisection(time_set: Component, ends: list[float], closed_right: bool) -> Iterator[None]:
    """Make pyomo.dae find a point's finite element by bisection.

    Its own search is linear and runs once per equation, so its time is quadratic in the number of elements.
    """
    search = bisect.bisect_left if closed_right else bisect.bisect_right

    def lower_end(t: float) -> float:
        check_deadline()  # the one place where pyomo.dae calls back
        return ends[max(search(ends, t) - 1, 0)]

    time_set.get_lower_element_boundary = lower_end
    try:
        yield
    finally:
        del time_set.get_lower_element_boundary


@contextmanager
def clock_started_late(solver: Any, limits: Callable[[], tuple[float, float]]) -> Iterator[None]:
    """Set a solver executable's time limit only after Pyomo has written the model file.

    Pyomo fixes the limit before writing, which may take seconds. `limits` returns the solver's own limit and
    the time after which its process is killed.
    """
    if not hasattr(solver, "create_command_line"):
        yield
        return

    def create_command_line(*arguments: Any) -> Any:
        solver._timelimit, until_killed = limits()
        command = type(solver).create_command_line(solver, *arguments)
        solver._timelimit = until_killed - 1  # Pyomo adds a second
        return command

    solver.create_command_line = create_command_line
    try:
        yield
    finally:
        del solver.create_command_line
