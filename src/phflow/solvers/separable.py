"""Write a model's nonlinear terms as multiples of convex curves, each of one linear expression.

Congestion costs have this separable form. So have (x − y)², |x − 3|, log(x) and, along its eigenvectors, any
quadratic. The form shows whether a model is convex, and lets a series of linear programs solve it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core import expr as nodes
from pyomo.repn.standard_repn import generate_standard_repn

from phflow._common import Array
from phflow._libraries import Expr
from phflow.errors import InputError
from phflow.network.curves import FlowFunction
from phflow.network.graph import components, incident
from phflow.solvers.compiled import CompiledModel, Equal, Terms, is_power
from phflow.solvers.linear import HIGHS, LinearSolver
from phflow.solvers.presolve.tightening import implied_bounds
from phflow.solvers.program import Extension, LinearProgram
from phflow.symbolic.costs import Congestion
from phflow.symbolic.tracing import symbols
from phflow.tolerances import FORMULA_ROUNDING, NEGLIGIBLE

# A user's term without bounds is tested for convexity near 0, and up to this many times the usual flow.
FAR_CONVEXITY = 1e6

OBJECTIVE = -1  # the row number that stands for the objective
_SMOOTH_FUNCTIONS = {"exp", "log", "log10", "sqrt", "sin", "cos", "atan", "sinh", "cosh", "tanh"}
_ARITHMETIC = (
    nodes.SumExpression,
    nodes.ProductExpression,
    nodes.DivisionExpression,
    nodes.PowExpression,
    nodes.NegationExpression,
)
_MOST_RANGES = 200  # each takes two linear programs
_LARGEST_QUADRATIC = 1000  # variables that are multiplied with each other


@dataclass(frozen=True)
class Separable:
    """A linear program plus curves: term j adds `factor[j]` times curve `curve[j]` to row `row[j]`.

    Curve k is a function of the column `argument[k]`.
    """

    program: LinearProgram  # the linear parts, with a column for each argument that is not a variable
    size: Array  # of its columns
    curves: Congestion
    argument: Array
    lower: Array  # of the arguments, as far as the linear rows imply
    upper: Array
    is_kink: Array  # whether the curve is |x|
    row: Array
    curve: Array
    factor: Array

    @property
    def rewarded(self) -> Array:
        """A mask of the curves of which the objective or a row rewards a higher value.

        These make the model nonconvex. Without any, it is convex.
        """
        has_upper = np.append(self.program.row_upper < math.inf, True)[self.row]
        has_lower = np.append(self.program.row_lower > -math.inf, False)[self.row]
        wants_more = np.where(self.factor > 0, has_lower, has_upper)
        return np.bincount(self.curve, wants_more, len(self.argument)) > 0


class _NotSeparable(Exception):
    pass


class _Curve(NamedTuple):
    """x^power of a column, with power 1 for |x|; or else a formula in `_X`."""

    column: int
    power: float = 1.0
    formula: str = ""


(_X,) = symbols("x", 1)


def _is_constant(term: Expr) -> bool:
    return not hasattr(term, "is_fixed") or term.is_fixed()


def _is_smooth(term: Expr) -> bool:
    if _is_constant(term) or not term.is_expression_type():
        return True
    is_function = isinstance(term, nodes.UnaryFunctionExpression) and term.getname() in _SMOOTH_FUNCTIONS
    is_smooth_operator = is_function or isinstance(term, _ARITHMETIC) or term.is_named_expression_type()
    return is_smooth_operator and all(map(_is_smooth, term.args))


class _Reader:
    def __init__(self, model: CompiledModel, program: LinearProgram, size: Array) -> None:
        self.model, self.extension, self.size = model, Extension(program), size.tolist()
        self.cost, self.shift = np.zeros(len(size)), np.zeros(len(program.row_lower) + 1)
        self.curves: dict[_Curve, int] = {}
        self.formulas: dict[str, Expr] = {}
        self.arguments: dict[tuple[object, ...], int] = {}
        self.uses: list[tuple[int, int, float]] = []

    def _column_for(self, columns: list[int], factors: list[float], constant: float = 0.0) -> int:
        if factors == [1] and not constant:
            return columns[0]
        key = (*columns, *factors, constant)
        if key not in self.arguments:
            (new,) = self.extension.add_columns(1, -math.inf, math.inf)
            self.extension.add_rows(constant, [[new, *columns]], [[1.0, *np.negative(factors)]], constant)
            self.size.append(max(abs(a) * self.size[k] for k, a in zip(columns, factors, strict=True)))
            self.arguments[key] = int(new)
        return self.arguments[key]

    def _argument(self, linear: Expr) -> int:
        found = generate_standard_repn(linear)
        if not found.linear_vars:
            raise _NotSeparable
        columns = self.model.columns(found.linear_vars).tolist()
        return self._column_for(columns, [*found.linear_coefs], found.constant)

    def _use(self, row: int, factor: float, curve: _Curve) -> None:
        if factor:
            self.uses.append((row, self.curves.setdefault(curve, len(self.curves)), factor))

    def _summands(self, terms: Terms) -> Terms:
        waiting, found = list(terms), []
        while waiting:
            factor, term = waiting.pop()
            if is_power(term) or _is_constant(term) or term.polynomial_degree() == 1:
                found.append((factor, term))
            elif isinstance(term, nodes.SumExpression) or term.is_named_expression_type():
                waiting += [(factor, part) for part in term.args]
            elif isinstance(term, nodes.NegationExpression):
                waiting.append((-factor, term.args[0]))
            elif isinstance(term, nodes.ProductExpression) and any(map(_is_constant, term.args)):
                rest, number = sorted(term.args, key=_is_constant)
                waiting.append((factor * pyo.value(number), rest))
            elif isinstance(term, nodes.DivisionExpression) and _is_constant(term.args[1]):
                waiting.append((factor / pyo.value(term.args[1]), term.args[0]))
            else:
                found.append((factor, term))
        return found

    def read(self, row: int, terms: Terms) -> None:
        summands = [
            (a, term, 0 if _is_constant(term) else term.polynomial_degree())
            for a, term in self._summands(terms)
        ]
        # x·y is convex only together with x² and y². So if there are products, all squares form one
        # quadratic.
        has_products = any(
            degree == 2 and not isinstance(term, nodes.PowExpression) for _, term, degree in summands
        )
        together = (0, 1, 2) if has_products else (0, 1)
        self._read_quadratic(row, sum(a * term for a, term, degree in summands if degree in together))
        for factor, term, degree in summands:
            if degree not in together:
                self._use(row, factor, self._curve_of(term))

    def _curve_of(self, term: Expr) -> _Curve:
        inner = term
        while inner.polynomial_degree() != 1:
            moving = [part for part in inner.args if not _is_constant(part)]
            if len(moving) > 1:
                inner, *others = nodes.identify_variables(inner, include_fixed=False)
                if others:
                    raise _NotSeparable
            else:
                (inner,) = moving
        column = self._argument(inner)
        if isinstance(term, nodes.AbsExpression) and term.args[0] is inner:
            return _Curve(column)
        is_monomial = isinstance(term, nodes.PowExpression) and term.args[0] is inner
        if is_monomial and _is_constant(term.args[1]) and pyo.value(term.args[1]) > 1:
            return _Curve(column, float(pyo.value(term.args[1])))
        if not _is_smooth(term):  # a jump or a hidden kink would escape a test that looks at slopes
            raise _NotSeparable
        numbers = [*nodes.identify_mutable_parameters(term), *nodes.identify_variables(term)]
        stand_ins = {id(number): pyo.value(number) for number in numbers if number.is_fixed()}
        formula = nodes.replace_expressions(term, stand_ins | {id(inner): _X})
        self.formulas.setdefault(str(formula), formula)
        return _Curve(column, formula=str(formula))

    def _read_quadratic(self, row: int, expression: Expr) -> None:
        """Add a polynomial of degree 2 to a row. Its quadratic form becomes squares along eigenvectors."""
        found = generate_standard_repn(expression, quadratic=True)
        self.shift[row] += found.constant
        if row == OBJECTIVE:
            np.add.at(self.cost, self.model.columns(found.linear_vars), found.linear_coefs)
        elif found.linear_vars:
            self.extension.add_entries(row, self.model.columns(found.linear_vars), found.linear_coefs)
        pairs = self.model.columns(variable for pair in found.quadratic_vars for variable in pair)
        used, places = np.unique(pairs, return_inverse=True)
        first, second, factors = places[::2], places[1::2], np.array(found.quadratic_coefs, dtype=float)
        for products in filter(None, incident(len(used), components(len(used), first, second)[first])):
            members, local = np.unique(np.append(first[products], second[products]), return_inverse=True)
            if len(members) > _LARGEST_QUADRATIC:
                raise _NotSeparable
            size, matrix = np.array([self.size[k] for k in used[members]]), np.zeros((len(members),) * 2)
            np.add.at(matrix, tuple(local.reshape(2, -1)), factors[products] / 2)
            values, vectors = np.linalg.eigh((matrix + matrix.T) * np.outer(size, size))
            for k in np.flatnonzero(np.abs(values) > FORMULA_ROUNDING * np.abs(values).max()):
                axis = self._column_for(used[members].tolist(), (vectors[:, k] / size).tolist())
                self._use(row, float(values[k]), _Curve(axis, 2.0))


def _as_convex(formula: Expr, lower: float, upper: float, size: float) -> tuple[float, FlowFunction]:
    """Return +1 and the formula as a function if it is convex, or −1 and its negative if it is concave."""
    from phflow.symbolic.elementwise import is_convex, is_defined

    rest = min(max(0.0, lower), upper)
    ranges = [(max(lower, rest - far), min(upper, rest + far)) for far in (100 * size, FAR_CONVEXITY * size)]
    for sign in (1.0, -1.0):

        def function(x: Expr, sign: float = sign) -> Expr:
            return sign * nodes.replace_expressions(formula, {id(_X): x})

        stretches = {*ranges, *([(lower, upper)] if math.isfinite(upper - lower) else [])}
        if is_defined(function, *ranges[0]) and all(
            is_convex(str(formula), function, *ends) for ends in stretches
        ):
            return sign, function
    raise _NotSeparable


def _separated(model: CompiledModel, program: LinearProgram, size: Array, equal: Equal) -> Separable:
    reader = _Reader(model, program, size)
    for row, terms in {OBJECTIVE: model.nonlinear_objective, **model.nonlinear_rows}.items():
        reader.read(row, terms)
    wider = reader.extension.program()
    wider.cost[: len(size)] += reader.cost
    for side in (wider.row_lower, wider.row_upper):
        side[: len(program.row_lower)] -= reader.shift[:-1]
    wider = replace(wider, offset=wider.offset + reader.shift[OBJECTIVE])
    argument = np.array([curve.column for curve in reader.curves], dtype=int)
    linear = replace(wider.without_rows(list(model.nonlinear_rows)), integer=None)
    for copies, originals in equal:
        linear.lower[copies] = np.maximum(linear.lower[copies], linear.lower[originals])
        linear.upper[copies] = np.minimum(linear.upper[copies], linear.upper[originals])
    lower, upper = (bound[argument] for bound in implied_bounds(linear))
    sign, functions = np.ones(len(argument)), {}
    tested: dict[tuple[object, ...], tuple[float, FlowFunction]] = {}
    for curve, k in reader.curves.items():
        if curve.formula:
            case = curve.formula, float(lower[k]), float(upper[k]), reader.size[curve.column]
            tested[case] = tested.get(case) or _as_convex(reader.formulas[case[0]], *case[1:])
            sign[k], functions[k] = tested[case]
        elif curve.power > 1 and curve.power % 2 and lower[k] < -NEGLIGIBLE * reader.size[curve.column]:
            raise _NotSeparable  # x³ is neither convex nor concave around 0
    power = np.array([curve.power for curve in reader.curves])
    is_power_curve = np.array([not curve.formula for curve in reader.curves], dtype=bool)
    curves = Congestion(1.0 * is_power_curve, power, functions, np.ones(len(power)))
    row, used, factor = np.array(reader.uses, dtype=float).reshape(-1, 3).T
    row, used, is_kink = row.astype(int), used.astype(int), is_power_curve & (power == 1)
    form = Separable(
        wider, np.array(reader.size), curves, argument, lower, upper, is_kink, row, used, factor * sign[used]
    )
    _bound_arguments(form, linear)
    return form


def _bound_arguments(form: Separable, linear: LinearProgram) -> None:
    """Bound the arguments of the curves that need a chord, by minimizing and maximizing each in an LP."""
    open_ended = np.flatnonzero(form.rewarded & np.isinf(form.upper - form.lower))
    if len(open_ended) > _MOST_RANGES:
        return
    linear, solver = linear.without_refused_rows(), LinearSolver(HIGHS, form.size)
    for k in open_ended:
        for sign, ends in ((1.0, form.lower), (-1.0, form.upper)):
            cost = sign * (np.arange(len(linear.cost)) == form.argument[k])
            found = solver.solve(replace(linear, cost=cost))
            if found.found:
                ends[k] = found.x[form.argument[k]] - sign * NEGLIGIBLE * form.size[form.argument[k]]


def separate(model: CompiledModel, program: LinearProgram, size: Array, equal: Equal) -> Separable | None:
    """Return the separable form of a model, or None if it has none.

    `program` is the linear part of the model, perhaps with further rows and columns.
    """
    try:
        return _separated(model, program, size, equal)
    except (_NotSeparable, InputError):
        return None
