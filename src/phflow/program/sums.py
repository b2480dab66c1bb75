"""Fast sums and products of Pyomo terms. Pyomo's overloaded operators would take most of the build time."""

from __future__ import annotations

from collections.abc import Iterable

import pyomo.core as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from phflow._libraries import Expr, Variable

_LINEAR = {VarData, MonomialTermExpression}


def times(factor: Expr, variable: Variable) -> Expr:
    """Return factor * variable, where the factor is a number or a parameter."""
    return MonomialTermExpression((factor, variable))


def products(factors: Iterable[Expr], variables: Iterable[Variable]) -> list[Expr]:
    """Return the product of each factor with its variable."""
    return list(map(MonomialTermExpression, zip(factors, variables, strict=True)))


def fast_sum(terms: Iterable[Expr], minus: Iterable[Expr] = ()) -> Expr:
    """Return sum(terms) - sum(minus)."""
    signed = [*terms, *map(_negated, minus)]
    if _LINEAR.issuperset(map(type, signed)):
        return LinearExpression(signed)
    return pyo.quicksum(signed)


def _negated(term: Expr) -> Expr:
    if type(term) is VarData:
        return MonomialTermExpression((-1.0, term))
    if type(term) is LinearExpression:
        return fast_sum([], minus=term.args)
    return -term
