"""The magnitudes of a model's variables, by which the solvers scale it; and its size, for the record."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pyomo.core as pyo

from phflow._common import Array
from phflow._libraries import Block, Constraint, Variable
from phflow.results.effort import Effort
from phflow.solvers.compiled import CompiledModel
from phflow.solvers.program import Solution


def entries(block: Block, names: Iterable[str]) -> list[Variable | Constraint]:
    components = (block.component(name) for name in names)
    return [entry for component in components if component is not None for entry in component.values()]


def variable_sizes(
    model: CompiledModel, block: Block, sizes: Mapping[str, Array | float], usual: float
) -> Array:
    """Each variable's magnitude: as given by name, `usual` for ports, by its bounds for the user's own."""
    program = model.program
    bounds = np.abs([program.lower, program.upper])
    size = np.where(np.isfinite(bounds), bounds, 0).max(axis=0)
    size = np.where(size > 0, np.minimum(size, max(usual, 1.0)), 1.0)
    ports = (v for v in block.component_objects(pyo.Var) if v.local_name == "outflow")
    size[model.columns(entry for variable in ports for entry in variable.values())] = usual
    for name, given in sizes.items():
        size[model.columns(entries(block, [name]))] = given
    return size


def note_size(effort: Effort, model: CompiledModel, solution: Solution) -> None:
    effort.solver, effort.iterations = solution.solver, effort.iterations + solution.iterations
    effort.constraints, effort.variables = model.program.matrix.shape
