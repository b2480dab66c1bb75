"""Model discrete domains and special ordered sets (SOS) with integer variables."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pyomo.core as pyo

from phflow._libraries import Constraint
from phflow.errors import InputError
from phflow.solvers.compiled import CompiledModel
from phflow.solvers.program import Extension, LinearProgram
from phflow.tolerances import HAIR, UNLIMITED


def with_integers(model: CompiledModel) -> LinearProgram:
    """Return the model's program with its integers marked, and with new ones for other domains and SOS."""
    program = model.program
    lower, upper = np.array(program.lower), np.array(program.upper)
    integer, gapped = np.zeros(len(lower), dtype=bool), []
    for k, variable in enumerate(model.variables):
        if variable.domain is not pyo.Reals and not variable.fixed and not variable.is_continuous():
            first, _, step = variable.domain.get_interval()
            if step == 1 and (first or 0) % 1 == 0:
                integer[k] = True
            else:
                gapped.append(k)
    if not integer.any() and not gapped and not model.ordered_sets:
        return program
    lower[integer], upper[integer] = np.ceil(lower[integer] - HAIR), np.floor(upper[integer] + HAIR)
    extension = Extension(replace(program, lower=lower, upper=upper, integer=integer))
    for k in gapped:
        _add_domain(extension, model, k)
    for ordered_set in model.ordered_sets:
        _add_ordered_set(extension, model, ordered_set)
    return extension.program()


def _add_domain(extension: Extension, model: CompiledModel, k: int) -> None:
    variable = model.variables[k]
    first, last, step = variable.domain.get_interval()
    if step:  # x = anchor + step·n
        anchor = next((end for end in (first, last) if end is not None), 0)
        (n,) = extension.add_columns(1, -math.inf, math.inf, integer=True)
        extension.add_rows(anchor, [[k, n]], [[1.0, -step]], anchor)
    elif variable.domain.isfinite():  # x = Σ value·chosen, with one chosen
        values = np.array(list(variable.domain), dtype=float)
        chosen = extension.add_columns(len(values), 0.0, 1.0, integer=True)
        extension.add_rows(1.0, [chosen], 1.0, 1.0)
        extension.add_rows(0.0, [[k, *chosen]], [[1.0, *-values]], 0.0)
    else:
        raise InputError(
            f"the domain of {variable.name} is neither an interval nor a list of numbers; "
            "state the choice between its parts with a binary variable"
        )


def _add_ordered_set(extension: Extension, model: CompiledModel, ordered_set: Constraint) -> None:
    """Add an SOS constraint: only the members in one window of `level` neighbours may differ from 0."""
    by_weight = sorted(ordered_set.get_items(), key=lambda item: item[1])
    members = model.columns(variable for variable, _ in by_weight)
    level = ordered_set.level
    windows = extension.add_columns(max(len(members) - level + 1, 1), 0.0, 1.0, integer=True)
    extension.add_rows(1.0, [windows], 1.0, 1.0)
    for place, k in enumerate(members.tolist()):
        (allowed,) = extension.add_columns(1, 0.0, 1.0, integer=True)
        covering = windows[max(place - level + 1, 0) : place + 1]
        extension.add_rows(0.0, [[allowed, *covering]], [[-1.0, *np.ones(len(covering))]], 0.0)
        extension.add_rows(-math.inf, [[k, allowed]] * 2, [[1.0, -UNLIMITED], [-1.0, -UNLIMITED]], 0.0)
