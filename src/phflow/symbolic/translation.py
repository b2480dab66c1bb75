"""Pyomo expressions as CasADi expressions, which give exact derivatives on arrays."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import casadi
import numpy as np
from pyomo.core import expr as nodes
from pyomo.core import value as value_of

from phflow._common import Array
from phflow._libraries import Expr, Symbolic, Variable
from phflow.errors import InputError

_OPERATIONS: tuple[tuple[type, Callable[..., Symbolic]], ...] = (
    (nodes.SumExpression, lambda *terms: reduce(operator.add, terms, 0.0)),
    (nodes.ProductExpression, operator.mul),
    (nodes.DivisionExpression, operator.truediv),
    (nodes.PowExpression, operator.pow),
    (nodes.NegationExpression, operator.neg),
    (nodes.AbsExpression, casadi.fabs),
    (nodes.Expr_ifExpression, casadi.if_else),
    (nodes.InequalityExpression, operator.le),
)


def to_casadi(expression: Expr, symbol_of: Callable[[Variable], Symbolic]) -> Symbolic:
    """Translate an expression; `symbol_of` gives the CasADi stand-in of each free variable."""
    if not hasattr(expression, "is_potentially_variable") or not expression.is_potentially_variable():
        return float(value_of(expression))
    if expression.is_variable_type():
        return float(expression.value) if expression.fixed else symbol_of(expression)
    arguments = [to_casadi(argument, symbol_of) for argument in expression.args]
    if expression.is_named_expression_type():
        return arguments[0]
    for kind, operation in _OPERATIONS:
        if isinstance(expression, kind):
            return operation(*arguments)
    if isinstance(expression, nodes.UnaryFunctionExpression):
        return getattr(casadi, expression.getname())(*arguments)
    raise InputError(f"phflow cannot differentiate {expression.getname()!r} in {expression}")


def lookup(variables: list[Variable], stand_ins: Symbolic) -> Callable[[Variable], Symbolic]:
    """Return a `symbol_of` for `to_casadi` that maps these variables to CasADi symbols and refuses others."""
    known = {id(variable): stand_ins[k] for k, variable in enumerate(variables)}

    def symbol_of(variable: Variable) -> Symbolic:
        if id(variable) not in known:
            raise InputError(f"a function refers to {variable.name}, which is not one of its arguments")
        return known[id(variable)]

    return symbol_of


def flat(values: Any) -> Array:
    """Return a CasADi matrix of numbers as a flat NumPy array."""
    return np.asarray(values.full(), dtype=float).ravel()
