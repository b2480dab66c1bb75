"""The Pyomo engine: `lp` solves an "mcnf" model, its own or the user's."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from phflow.formulations.approximations import settle
from phflow.formulations.formulate import formulate
from phflow.formulations.mcnf import fill_mcnf, set_pieces
from phflow.formulations.objective import objective_of
from phflow.formulations.pieces import Pieces
from phflow.formulations.record import BuildRecord
from phflow.methods.lp.rounds import Round, run_rounds
from phflow.methods.options import Options
from phflow.methods.shared.model_solver import leaving_time_to_check, solver_for
from phflow.methods.task import StaticResult, StaticTask
from phflow.program.matrices import Matrices
from phflow.solvers.compiled import CompiledModel
from phflow.solvers.program import require_found


class PyomoEngine:
    """Solves a model that holds one "mcnf" block and nothing else."""

    def __init__(self, record: BuildRecord, options: Options) -> None:
        block, model = record.block, record.block.model()
        self._block, self._options = block, options
        self.model = CompiledModel(model, objective_of(model, [block]))
        self._solver = solver_for(model, options, presolve=options.presolves)
        self._flow = self.model.columns(record.flows)
        self._form, self._rows = record.form, self.model.rows(record.rows)
        self._split = self.model.rows(record.entries("split"))

    def solve(self, pieces: Pieces | None) -> Round:
        if pieces is not None:
            set_pieces(self._block, self._block.piece, pieces)
            self.model.refresh()
        program = self.model.program
        solution = require_found(self._solver.solve(program, self._options.deadline))
        dual = np.append(solution.dual, math.nan)  # row -1: the root, which has no constraint
        objective = program.objective(solution.x)
        flow, prices = self._form.with_loops(solution.x[self._flow]), np.nan_to_num(dual[self._rows])
        prices = prices if np.isfinite(solution.dual).all() else prices * math.nan
        return Round(solution, program.matrix.shape, flow, prices, dual[self._split], objective)


def build_and_solve(task: StaticTask, options: Options) -> StaticResult:
    with PauseGC():
        model = pyo.ConcreteModel()
        record = fill_mcnf(model, (form := formulate(task.network)).numbered(), options.segments)
        return run_rounds(form, PyomoEngine(record, options), options, task.guess)[0]


def solve_model(record: BuildRecord, form: Matrices, convex: bool, options: Options) -> StaticResult:
    with leaving_time_to_check(options):
        engine = PyomoEngine(record, options)
    answer, solved = run_rounds(form, engine, options)
    engine.model.load(solved.solution)
    if options.segments is None:
        settle(record, form)
    return replace(answer, is_in_model=True)
