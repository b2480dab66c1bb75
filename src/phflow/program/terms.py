"""Pyomo's terms and variables in bulk: fast sums and products, and values in the user's units.

Pyomo's overloaded operators would take most of the time to build a model. Values are unscaled, also after
core.scale_model has scaled the model.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from phflow._common import Array
from phflow._libraries import Constraint, Expr, Variable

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


def factors_of(entries: Sequence[Variable | Constraint]) -> Array:
    """Return the factor by which each variable, constraint or objective was scaled; 1 if it was not."""
    model = entries[0].model() if len(entries) else None
    factors = vars(model).get("component_scaling_factor_map") if model is not None else None
    if factors is None:
        return np.ones(len(entries))
    return np.array([factors.get(entry, 1.0) for entry in entries], dtype=float)


def values_of(variables: Iterable[Variable]) -> Array:
    """Return the unscaled values of the variables, with NaN where one has no value."""
    entries = list(variables)
    return np.array([variable.value for variable in entries], dtype=float) / factors_of(entries)


def assign(variables: Iterable[Variable], values: Array) -> None:
    """Set the variables to these unscaled values. Fixed variables keep their own."""
    entries = list(variables)
    for variable, value in zip(entries, (np.ravel(values) * factors_of(entries)).tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)


def declared_bounds(variables: Iterable[Variable]) -> tuple[Array, Array]:
    """Return the unscaled lower and upper bounds, whether or not the variables are fixed."""
    entries = list(variables)
    bounds = np.array([variable.bounds for variable in entries], dtype=float).reshape(-1, 2)
    factors = factors_of(entries)
    lower, upper = (np.where(np.isnan(bounds), [-np.inf, np.inf], bounds) / factors[:, None]).T
    is_flipped = factors < 0
    return np.where(is_flipped, upper, lower), np.where(is_flipped, lower, upper)
