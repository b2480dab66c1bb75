"""The independent check of a Pyomo model: each active constraint, bound and domain, by Pyomo's values."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import pyomo.core as pyo
from pyomo.core import expr as nodes

from phflow._libraries import Block, Constraint, Expr, Variable
from phflow.errors import InputError
from phflow.symbolic.pyomo_shortcuts import bounds_of
from phflow.tolerances import ROUNDING, SMALL_BESIDE_LARGEST, TINY, VIOLATION_ALLOWED


class Fault(NamedTuple):
    violation: float  # relative to the terms that could have made up for it
    place: str


def value_in(owner: Constraint, expression: Expr) -> float:
    value = pyo.value(expression, exception=False)
    if value is None:
        unset = [x.name for x in nodes.identify_variables(expression) if x.value is None]
        raise InputError(f"{unset[0] if unset else owner.name} has no value: the model has not been solved")
    return float(value)


class _Sizes:
    """The scale of an expression, for relative violations. Only continuous terms count, not M·binary."""

    def __init__(self, usual: Mapping[int, float], floor: float) -> None:
        self._usual, self._floor = usual, floor
        self._otherwise = min([1.0, *usual.values()])
        self._least: dict[int, float] = {}
        self._named: dict[int, tuple[float, float]] = {}

    def of_variable(self, variable: Variable) -> float:
        """Return a variable's size. One near 0 takes a share of the largest in its Var, or of the flows."""
        family = variable.parent_component()
        if id(family) not in self._least:
            largest = max((abs(x.value) for x in family.values() if x.value is not None), default=0.0)
            self._least[id(family)] = self._floor * max(largest, self._usual.get(id(family), self._otherwise))
        return abs(variable.value) + self._least[id(family)]

    def __call__(self, term: Expr) -> tuple[float, float]:
        """Return the size of the expression's continuous terms, and that of its other terms."""
        if not hasattr(term, "is_potentially_variable") or not term.is_potentially_variable():
            return 0.0, abs(pyo.value(term))
        if term.is_variable_type():
            moves = not term.fixed and term.is_continuous()
            return (self.of_variable(term), 0.0) if moves else (0.0, abs(term.value))
        if term.is_named_expression_type():
            if id(term) not in self._named:
                self._named[id(term)] = self(term.expr)
            return self._named[id(term)]
        moving, still = zip(*map(self, term.args), strict=True) if term.args else ((0.0,), (0.0,))
        if isinstance(term, nodes.SumExpression | nodes.NegationExpression | nodes.AbsExpression):
            return sum(moving), sum(still)
        if not any(moving):
            return 0.0, abs(pyo.value(term))
        if isinstance(term, nodes.ProductExpression):
            pairs = zip(term.args, moving, still, strict=True)
            return math.prod(a + b if a else abs(pyo.value(part)) for part, a, b in pairs), 0.0
        if isinstance(term, nodes.DivisionExpression) and not moving[1]:
            return moving[0] / abs(pyo.value(term.args[1])), still[0] / abs(pyo.value(term.args[1]))
        if isinstance(term, nodes.PowExpression) and not moving[1] and pyo.value(term.args[1]) >= 1:
            return moving[0] ** pyo.value(term.args[1]) + abs(pyo.value(term)), 0.0
        return abs(pyo.value(term)) + self._floor * min(sum(moving), 1.0), 0.0


def _of_row(row: Constraint, sizes: _Sizes) -> float:
    lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
    value = value_in(row, body)
    beyond = max(0.0 if lower is None else lower - value, 0.0 if upper is None else value - upper, 0.0)
    if not beyond and not math.isnan(value):
        return 0.0
    moving, still = sizes(body)
    # The other terms are exact, but for rounding; or, by themselves, for a solver's tolerance.
    share = ROUNDING / VIOLATION_ALLOWED if moving else SMALL_BESIDE_LARGEST
    return math.inf if math.isnan(value) else beyond / (moving + share * still + TINY)


def _of_variable(variable: Variable, sizes: _Sizes) -> float:
    """Return the relative violation of a variable's bounds, or its distance from its discrete domain."""
    value, (lower, upper) = variable.value, variable.bounds if variable.fixed else bounds_of(variable)
    beyond = max(0.0 if lower is None else lower - value, 0.0 if upper is None else value - upper, 0.0)
    violation = math.inf if math.isnan(value) else beyond and beyond / sizes.of_variable(variable)
    if variable.domain is pyo.Reals or variable.is_continuous():
        return violation
    first, last, step = variable.domain.get_interval()
    if step:
        steps = (value - next((end for end in (first, last) if end is not None), 0)) / step
        return max(violation, abs(steps - round(steps)))
    if variable.domain.isfinite():
        return max(
            violation, min(abs(value - member) for member in variable.domain) / sizes.of_variable(variable)
        )
    return violation if value in variable.domain else math.inf


def _of_ordered_set(ordered_set: Constraint, sizes: _Sizes) -> float:
    """Return the violation of an SOS constraint: the largest member outside the best window."""
    members = [variable for variable, _ in sorted(ordered_set.get_items(), key=lambda item: item[1])]
    shares = [abs(value_in(x, x)) / sizes.of_variable(x) for x in members]
    windows = range(max(len(members) - ordered_set.level + 1, 1))
    return min(max(shares[:k] + shares[k + ordered_set.level :], default=0.0) for k in windows)


def _rules(block: Block) -> Iterator[Constraint]:
    """Yield all active constraints. Of the disjuncts of Pyomo.GDP, only the chosen ones count."""
    for kind in block.collect_ctypes(active=True):
        if kind.__name__ in _RULES:
            yield from block.component_data_objects(kind, active=True)
        elif kind.__name__ == "Disjunct":
            for disjunct in block.component_data_objects(kind, active=True):
                yield from _rules(disjunct) if disjunct.indicator_var.value else ()


def _of_disjunction(disjunction: Constraint, sizes: _Sizes) -> float:
    chosen = sum(bool(disjunct.indicator_var.value) for disjunct in disjunction.disjuncts)
    return float(chosen == 0 or (disjunction.xor and chosen > 1))


_RULES: dict[str, Callable[[Constraint, _Sizes], float]] = {
    "Constraint": _of_row,
    "SOSConstraint": _of_ordered_set,
    "Disjunction": _of_disjunction,
    "LogicalConstraint": lambda statement, sizes: float(not pyo.value(statement.expr)),
}


def _variables(model: Block, objective: Expr) -> Iterator[Variable]:
    """Yield the variables of the active blocks, and any others that an active expression uses."""
    yield from model.component_data_objects(pyo.Var, active=True)
    has_disjuncts = any(kind.__name__ == "Disjunct" for kind in model.collect_ctypes())
    if has_disjuncts or not all(block.active for block in model.block_data_objects()):
        for expression in (objective, *(rule.body for rule in _rules(model) if rule.ctype is pyo.Constraint)):
            yield from nodes.identify_variables(expression)


def _violations(
    model: Block, objective: Expr, sizes: _Sizes, exempt: set[int]
) -> Iterator[tuple[float, Constraint]]:
    for rule in _rules(model):
        try:
            yield _RULES[rule.ctype.__name__](rule, sizes), rule
        except InputError:
            raise
        except (ArithmeticError, TypeError, ValueError):  # such as the root of a negative number
            yield math.inf, rule
    for variable in _variables(model, objective):
        if variable.value is not None and id(variable) not in exempt:
            yield _of_variable(variable, sizes), variable


def check_model(
    model: Block, objective: Expr, usual: Mapping[int, float], floor: float, exempt: set[int]
) -> Fault:
    """Return the worst violation at the values that the model holds.

    `usual` is the size to expect of some Vars, by their id; an error in a value below the share `floor`
    of that counts against this share. The bounds of the variables in `exempt` do not count.
    """
    violation, culprit = max(
        _violations(model, objective, _Sizes(usual, floor), exempt),
        key=lambda pair: pair[0],
        default=(0.0, None),
    )
    if not violation or culprit is None:
        return Fault(0.0, "")
    if culprit.ctype is pyo.Var:
        return Fault(violation, f"{culprit.name} is {culprit.value:g}, outside its bounds or its domain")
    return Fault(violation, f"{culprit.name} does not hold")
