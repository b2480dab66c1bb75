"""With the Pyomo engine, the projection LP passes through a Pyomo model on its way to the solver."""

from __future__ import annotations

from pyomo.common.gc_manager import PauseGC

from phflow.formulations import projection
from phflow.matrices import Matrix
from phflow.solvers.compiled import CompiledModel
from phflow.solvers.program import LinearProgram


class ProjectionModel:
    """Built once for a matrix, and updated in place for each step."""

    def __init__(self, matrix: Matrix) -> None:
        with PauseGC():
            self._model = projection.projection_model(matrix)
        self._compiled: CompiledModel | None = None

    def through_model(self, program: LinearProgram) -> LinearProgram:
        """Write the program's data into the model, and read the model for the solver."""
        bounds, sides = (program.lower, program.upper), (program.row_lower, program.row_upper)
        with PauseGC():
            projection.update_projection(self._model, program.cost, bounds, sides)
            if self._compiled is None:
                self._compiled = CompiledModel(self._model, self._model.objective)
            else:
                self._compiled.refresh(rows=True)
        return self._compiled.program
