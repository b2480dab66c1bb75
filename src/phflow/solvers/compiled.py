"""A Pyomo model as arrays, with its nonlinear terms kept beside them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import (
    DivisionExpression,
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
    replace_expressions,
)
from pyomo.repn.standard_repn import generate_standard_repn

from phflow._common import Array
from phflow._libraries import Block, Component, Constraint, Expr, Variable
from phflow.deadline import with_deadline
from phflow.errors import InputError
from phflow.matrices import Triplets
from phflow.solvers.program import LinearProgram, SolverResult
from phflow.symbolic.pyomo_shortcuts import bounds_of, value_of
from phflow.tolerances import UNLIMITED

Terms = list[tuple[float, Expr]]  # a sum of multiples of expressions
Equal = Sequence[tuple[Array, Array]]  # pairs of columns that the rows together force to be equal
_NO_VALUE = (ArithmeticError, TypeError, ValueError)  # as from a parameter without one
_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.SOSConstraint, pyo.Suffix)


def _no_entries() -> Array:
    return np.empty(0, dtype=int)


@dataclass(frozen=True)
class Structure:
    """What the caller knows about a model that its equations do not show."""

    size: Array  # the expected magnitude of each variable
    objective_size: float
    states: Array = field(default_factory=_no_entries)  # columns that `dynamics` determine
    dynamics: Array = field(default_factory=_no_entries)
    redundant: Array = field(default_factory=_no_entries)  # rows that the others imply
    equal: Equal = ()


def _refuse_unknown_components(model: Block) -> None:
    for component in model.component_objects(active=True):
        unknown = isinstance(component, ActiveComponent) and component.ctype not in _UNDERSTOOD
        if unknown and any(entry.active for entry in component.values()):
            raise InputError(
                f"phflow cannot solve a model with the {component.ctype.__name__} {component.name!r}; "
                "transform it first, or hand the model to a Pyomo solver"
            )


def _unreadable(owner: Constraint, error: Exception) -> InputError:
    return InputError(f"{owner.name} cannot be evaluated: {' '.join(str(error).split())}")


def is_power(term: Expr) -> bool:
    """Return whether a term is an unfixed variable to a constant power above 1."""
    if type(term) is not PowExpression:
        return False
    base, power = term.args
    return type(power) in (int, float) and power > 1 and not getattr(base, "fixed", True)


def _open_where_missing(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Turn missing and huge bounds into infinite ones. Pyomo's None arrives in an array as NaN."""
    return np.where(lower > -UNLIMITED, lower, -np.inf), np.where(upper < UNLIMITED, upper, np.inf)


class CompiledModel:
    """A Pyomo model as a minimization. `program` holds its linear part, whose columns are `variables`.

    `meanings` maps the id of a variable to an expression that replaces it. Constraints whose id is in
    `skipped` are left out. Discrete domains and special ordered sets are handled by whole.py.
    """

    def __init__(
        self,
        model: Block,
        objective: Component,
        meanings: Mapping[int, Expr] | None = None,
        skipped: Set[int] = frozenset(),
    ) -> None:
        _refuse_unknown_components(model)
        self._model, self.objective = model, objective
        self.sign = 1.0 if self.objective.is_minimizing() else -1.0
        self.variables: list[Variable] = []
        self.column_of: dict[int, int] = {}
        rows = model.component_data_objects(pyo.Constraint, active=True)
        self.constraints = [row for row in rows if id(row) not in skipped]
        self.ordered_sets = list(model.component_data_objects(pyo.SOSConstraint, active=True))
        self.nonlinear_rows: dict[int, Terms] = {}
        self.in_nonlinear_terms: list[Variable] = []
        self._meanings = meanings or {}
        with PauseGC():
            for component in model.component_objects(pyo.Var, active=True):
                self._register(component.values())
            for ordered_set in self.ordered_sets:
                self._register(ordered_set.get_variables())
            self._compile_rows()

    def _register(self, variables: Iterable[Variable]) -> None:
        known = self.column_of
        for variable in variables:
            if id(variable) not in known:
                known[id(variable)] = len(self.variables)
                self.variables.append(variable)

    def _split(self, expression: Expr) -> tuple[list[Variable], list[float], float, Terms]:
        """Split an expression into its linear variables, their coefficients, a constant and nonlinear terms.

        Sums, multiples and powers are the bulk of every model. They are read here, at a fraction of the cost
        of Pyomo's general routine, which gets whatever is left.
        """
        variables, factors, constant, rest = [], [], 0.0, []
        waiting = [(1.0, expression)]
        while waiting:
            scale, term = waiting.pop()
            kind = type(term)
            if kind is LinearExpression:
                for entry in term.args:
                    if type(entry) is MonomialTermExpression:
                        factor, variable = entry.args
                        variables.append(variable)
                        factors.append(scale * (factor if type(factor) is float else value_of(factor)))
                    elif hasattr(entry, "fixed"):
                        variables.append(entry)
                        factors.append(scale)
                    else:
                        constant += scale * value_of(entry)
            elif kind is SumExpression:
                waiting += [(scale, entry) for entry in term.args]
            elif kind is NegationExpression or getattr(term, "is_named_expression_type", bool)():
                waiting.append((-scale if kind is NegationExpression else scale, term.args[0]))
            elif kind is ProductExpression and type(term.args[0]) in (int, float):
                waiting.append((scale * term.args[0], term.args[1]))
            elif kind is DivisionExpression and type(term.args[1]) in (int, float):
                waiting.append((scale / term.args[1], term.args[0]))
            elif is_power(term):
                rest.append((scale, term))
                self.in_nonlinear_terms.append(term.args[0])
            else:
                found = generate_standard_repn(term, quadratic=False)
                variables += found.linear_vars
                factors += [scale * factor for factor in found.linear_coefs]
                constant += scale * found.constant
                if found.nonlinear_expr is not None:
                    rest.append((scale, found.nonlinear_expr))
                    self.in_nonlinear_terms += found.nonlinear_vars
        return variables, factors, constant, rest

    def _read(self, expression: Expr) -> tuple[list[Variable], list[float], float, Terms]:
        known = len(self.in_nonlinear_terms)
        parts = self._split(expression)
        if self._meanings and any(
            id(v) in self._meanings for v in parts[0] + self.in_nonlinear_terms[known:]
        ):
            del self.in_nonlinear_terms[known:]
            parts = self._split(replace_expressions(expression, self._meanings))
        return parts

    def columns(self, variables: Iterable[Variable]) -> Array:
        variables = list(variables)
        try:
            return np.fromiter(map(self.column_of.__getitem__, map(id, variables)), int, len(variables))
        except KeyError:  # declared outside the model's active blocks
            self._register(variables)
            return self.columns(variables)

    def rows(self, constraints: Iterable[Constraint]) -> Array:
        """Return the row of each constraint; -1 for one that is not active."""
        row_of = {id(constraint): k for k, constraint in enumerate(self.constraints)}
        return np.array([row_of.get(id(constraint), -1) for constraint in constraints], dtype=int)

    def _compile_rows(self) -> None:
        variables: list[Variable] = []
        factors: list[float] = []
        lengths, row_lower, row_upper = [], [], []
        for row, constraint in enumerate(with_deadline(self.constraints)):
            try:
                lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
                found, coefficients, constant, nonlinear = self._read(body)
            except _NO_VALUE as error:
                raise _unreadable(constraint, error) from None
            variables += found
            factors += coefficients
            lengths.append(len(found))
            row_lower.append(-math.inf if lower is None else lower - constant)
            row_upper.append(math.inf if upper is None else upper - constant)
            if nonlinear:
                self.nonlinear_rows[row] = nonlinear
        columns = self.columns(variables)
        cost, lower, upper, offset = self._read_columns()
        rows = np.repeat(np.arange(len(lengths)), lengths)
        matrix = Triplets((len(lengths), len(cost)), rows, columns, np.array(factors, dtype=float))
        bounds = np.array(row_lower, dtype=float), np.array(row_upper, dtype=float)
        self.program = LinearProgram(cost, lower, upper, matrix, *bounds, offset=offset)
        faulty = np.append(rows[~np.isfinite(matrix.value)], np.flatnonzero(np.isnan(bounds).any(axis=0)))
        if len(faulty) or not np.isfinite(cost).all():
            culprit = self.constraints[faulty[0]] if len(faulty) else self.objective
            raise InputError(f"{culprit.name} has a coefficient or a side that is NaN or infinite")

    def _read_columns(self) -> tuple[Array, Array, Array, float]:
        try:
            variables, factors, constant, nonlinear = self._read(self.objective.expr)
        except _NO_VALUE as error:
            raise _unreadable(self.objective, error) from None
        self.nonlinear_objective = [(self.sign * factor, term) for factor, term in nonlinear]
        self._register(self.in_nonlinear_terms)
        columns = self.columns(variables)
        cost = self.sign * np.bincount(columns, np.array(factors, dtype=float), len(self.variables))
        bounds = list(map(bounds_of, self.variables))
        lower, upper = np.array(bounds, dtype=float).reshape(-1, 2).T
        for k in np.flatnonzero(np.isnan(lower)).tolist():
            if self.variables[k].fixed:
                raise InputError(f"{self.variables[k].name} is fixed, but has no value")
        return cost, *_open_where_missing(lower, upper), self.sign * constant

    def refresh(self, rows: bool = False) -> None:
        """Read the objective and the bounds again, after mutable parameters changed."""
        with PauseGC():
            cost, lower, upper, offset = self._read_columns()
        self.program = replace(self.program, cost=cost, lower=lower, upper=upper, offset=offset)
        if rows:
            # This assumes that the constraint bodies hold no constant.
            sides = np.array([(row.lb, row.ub) for row in self.constraints], dtype=float).reshape(-1, 2).T
            lower, upper = _open_where_missing(*sides)
            self.program = replace(self.program, row_lower=lower, row_upper=upper)

    @property
    def is_linear(self) -> bool:
        return not self.nonlinear_objective and not self.nonlinear_rows

    @property
    def first_nonlinear(self) -> str:
        return next((self.constraints[row] for row in self.nonlinear_rows), self.objective).name

    def load(self, solution: SolverResult) -> None:
        """Leave the solution in the model, as a Pyomo solver would."""
        for variable, value in zip(self.variables, solution.x.tolist(), strict=False):
            if not variable.fixed:
                variable.set_value(value + 0.0, skip_validation=True)
        suffix = self._model.component("dual")
        if isinstance(suffix, pyo.Suffix) and suffix.direction & pyo.Suffix.IMPORT:
            suffix.clear()
            if not np.isnan(solution.dual).any():
                suffix.update(zip(self.constraints, (self.sign * solution.dual + 0.0).tolist(), strict=False))
