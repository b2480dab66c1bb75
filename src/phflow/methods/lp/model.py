"""The Pyomo engine: `lp` solves an "mcnf" model, its own or the user's."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from phflow.formulations.approximations import settle
from phflow.formulations.mcnf import fill_mcnf, set_pieces
from phflow.formulations.objective import add_objective, objective_of
from phflow.formulations.pieces import Pieces
from phflow.formulations.record import BuildRecord
from phflow.methods.lp.rounds import SolvedLp, run_rounds
from phflow.methods.shared.big_m import relax_big_m
from phflow.methods.shared.whole_model import leaving_time_to_check, solve_blocks, solver_for
from phflow.methods.task import Options, Task
from phflow.program.solution import Answer
from phflow.solvers.compiled import CompiledModel
from phflow.solvers.program import require_found


class _PyomoEngine:
    """Solves a model that holds one "mcnf" block and nothing else."""

    def __init__(self, record: BuildRecord, options: Options) -> None:
        block, model = record.block, record.block.model()
        self._block, self._options = block, options
        self.model = CompiledModel(model, objective_of(model, [block]))
        self._solver = solver_for(model, options, presolve=options.presolves)
        self._flow = self.model.columns(record.flows)
        self._form, self._rows = record.form, self.model.rows(record.rows)
        self._split = self.model.rows(record.entries("split"))

    def solve(self, pieces: Pieces | None) -> SolvedLp:
        if pieces is not None:
            set_pieces(self._block, self._block.piece, pieces)
            self.model.refresh()
        program = self.model.program
        solution = require_found(self._solver.solve(program, self._options.deadline))
        dual = np.append(solution.dual, math.nan)  # row -1: the root, which has no constraint
        objective = program.objective(solution.x)
        flow, prices = self._form.with_loops(solution.x[self._flow]), np.nan_to_num(dual[self._rows])
        prices = prices if np.isfinite(solution.dual).all() else prices * math.nan
        return SolvedLp(solution, program.matrix.shape, flow, prices, dual[self._split], objective)


def solve_as_model(task: Task, options: Options) -> Answer:
    """Solve the user's model of the network, or else one that is built for the purpose."""
    form = task.matrices
    if task.record is not None:
        with leaving_time_to_check(options):
            engine = _PyomoEngine(task.record, options)
        answer, solved = run_rounds(form, engine, options)
        engine.model.load(solved.solution)
        if options.segments is None:
            settle(task.record, form)
        return replace(answer, is_in_model=True)
    with PauseGC():
        model = pyo.ConcreteModel()
        if not task.network.edges.is_discrete:
            record = fill_mcnf(model, form.numbered(), options.segments)
            return run_rounds(form, _PyomoEngine(record, options), options, task.guess)[0]
        record = fill_mcnf(model, form.numbered())
        add_objective(model)
        relax_big_m(record, form, edited=False)
        return solve_blocks(model, [record], options).answer
