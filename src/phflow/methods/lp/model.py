"""The Pyomo engine: `lp` solves an "mcnf" model, its own or the user's."""

from __future__ import annotations

import math

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from phflow._libraries import Block, Constraint
from phflow.formulations.mcnf import fill_mcnf, set_pieces
from phflow.formulations.objective import add_objective, objective_ensured
from phflow.formulations.pieces import Pieces
from phflow.methods.lp.rounds import Round, run_rounds
from phflow.methods.options import Options
from phflow.methods.pose import Posed
from phflow.methods.task import Answer, StaticTask, require_found
from phflow.network.rewrite import as_one_part
from phflow.solvers.compiled import CompiledModel
from phflow.solvers.linear import LinearSolver


class PyomoEngine:
    """Solves an "mcnf" block, together with whatever else its model holds."""

    def __init__(self, block: Block, balance: list[Constraint], options: Options) -> None:
        self._block, self._options = block, options
        self.model = CompiledModel(block.model())
        self.model.require_linear("method 'lp'")
        self._solver = LinearSolver(options.lp_solver, presolve=options.on_time_grid)
        self._flow, self._balance = self.model.columns(block.flow.values()), self.model.rows(balance)
        self._split = self.model.rows(block.split.values() if hasattr(block, "split") else ())

    def solve(self, pieces: Pieces | None) -> Round:
        if pieces is not None:
            set_pieces(self._block, pieces)
            self.model.refresh()
        program = self.model.program
        solution = require_found(self._solver.solve(program, self._options.deadline))
        dual = np.append(solution.dual, math.nan)  # row -1: a constraint that was switched off
        objective = float(program.cost @ solution.x) + self.model.constant
        flow, prices = solution.x[self._flow], self.model.sign * dual[self._balance]
        return Round(solution, program.matrix.shape, flow, prices, dual[self._split], objective)


def build_and_solve(task: StaticTask, options: Options) -> Answer:
    with PauseGC():
        model = pyo.ConcreteModel()
        origin = fill_mcnf(model, as_one_part(task.network).numbered(), options.segments)
        add_objective(model)
        return run_rounds(task.network, PyomoEngine(model, origin.balance, options), options, task.guess)[0]


def solve_model(posed: Posed, options: Options) -> Answer:
    with objective_ensured(posed.block):
        engine = PyomoEngine(posed.block, posed.origin.balance, options)
        answer, solved = run_rounds(posed.network, engine, options)
        engine.model.load(solved.solution)
    answer.gap += engine.model.program.relative_gap(solved.solution, engine.model.constant)
    return answer
