"""Which method and which engine will run, with which options."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from phflow._common import listing, require_choice
from phflow.deadline import Deadline
from phflow.discretization.mesh import Mesh
from phflow.errors import InputError
from phflow.methods.capabilities import FIXED_COST, WHOLE_NUMBERS
from phflow.methods.options import Options, checked_options
from phflow.methods.table import ADJOINT, METHODS, Engine, Method, default_for
from phflow.methods.task import WarmStart
from phflow.problem import Problem
from phflow.program.matrices import Matrices
from phflow.solving.refusals import can_solve, require_able

# Variables. Up to here a Pyomo model is built in a moment, and a student can still print and read it.
CLASSROOM_SIZE = 500
OPTIONS_OF_EVERY_METHOD = {"engine", "tolerance", "time_limit", "callback", "unmet"}
_FIXED_BY_BUILD = ("segments", "scheme", "elements", "step", "horizon")


def choose(
    problem: Problem, method_name: str | None, asked: Mapping[str, Any], deadline: Deadline | None = None
) -> Options:
    """Choose the method and the engine, and validate the options. In `asked`, None means not given."""
    if method_name is not None:
        require_choice("method", method_name, METHODS)
    given = {name: value for name, value in asked.items() if value is not None}
    method = _usual_method(problem, given) if method_name is None else METHODS[method_name]
    require_able(method, problem)
    if problem.block is not None and "window" in given:
        raise InputError("a rolling horizon builds a model for each window; pass the network, not its model")
    _refuse_foreign_options(method, problem, given)
    options = checked_options(method, given, deadline)
    engine = _required_engine(problem, options, given.get("engine"))
    if engine is None and problem.horizon is None:
        flows = len(problem.network.edges) * problem.network.commodity_count
        engine = "pyomo" if flows <= CLASSROOM_SIZE else "arrays"
    options = replace(options, engine=engine or "pyomo", may_change_engine=engine is None)
    return options if problem.block is None else _for_model(problem, options)


def _usual_method(problem: Problem, given: Mapping[str, Any]) -> Method:
    """Return the default method. For congested commodities it is `adjoint`, unless the options need an LP."""
    is_traffic = problem.is_routing_problem and problem.network.edges.has_nonlinear_cost.any()
    wants_lp = given.keys() & {"segments", "solver"} or given.get("engine") == "pyomo"
    if is_traffic and problem.block is None and not wants_lp and can_solve(ADJOINT, problem):
        return ADJOINT
    return default_for(problem.formulation)


def starting_from(near: WarmStart | None, options: Options) -> Options:
    """Add a warm start to the options. Only the engine "arrays" can use one, so prefer that engine."""
    if near is None:
        return options
    return replace(options, near=near, engine="arrays" if options.may_change_engine else options.engine)


def _refuse_foreign_options(method: Method, problem: Problem, given: Mapping[str, Any]) -> None:
    if foreign := given.keys() - OPTIONS_OF_EVERY_METHOD - method.options(problem):
        name = min(foreign)
        owners = [other.name for other in METHODS.values() if name in other.options(problem)]
        where = "on a static problem" if problem.horizon is None else "over time"
        where += "" if problem.is_network else ", on a system"
        hint = f"; it belongs to {listing(owners)}" if owners else ""
        raise InputError(f"method {method.name!r} has no option {name} {where}{hint}")


def _required_engine(problem: Problem, options: Options, asked: Engine | None) -> Engine | None:
    """Return the engine that the method, the problem or the options call for; None if either will do."""
    if len(options.method.engines) == 1:
        return options.method.engines[0]
    if problem.has_commodities and options.solver.is_one_of("lemon"):
        raise InputError("solver 'lemon' takes one commodity; leave the solver out")
    if any(feature.find(problem) is not None for feature in (FIXED_COST, WHOLE_NUMBERS)):
        if options.solver.is_one_of("lemon"):
            raise InputError("solver 'lemon' takes no fixed costs or integer flows; leave the solver out")
        return "pyomo"  # they are written down as a model only
    if asked is not None:
        return asked
    if options.solver.is_one_of("lemon"):  # it reads nothing but arrays
        return "arrays"
    return "pyomo" if problem.block is not None or not options.solver.is_one_of(None, "highs") else None


def on_grid(problem: Problem, options: Options, mesh: Mesh) -> Options:
    """Return the options with the engine that suits the size of this time grid."""
    is_large = options.may_change_engine and _per_element(problem) * len(mesh) > CLASSROOM_SIZE
    return replace(options, engine="arrays") if is_large else options


def _per_element(problem: Problem) -> int:
    """Return the approximate number of variables per element of the grid."""
    if not problem.is_network:
        return len(problem.control_problem.system.states) + len(problem.control_problem.system.inputs)
    return len(problem.matrices.edges) + len(problem.matrices.stocks)


def _for_model(problem: Problem, options: Options) -> Options:
    """Decide whether the method solves the model itself or its network, which must then express all edits."""
    method, own = options.method, default_for(problem.formulation)
    if method is own and options.engine == "pyomo":
        for name in _FIXED_BY_BUILD:
            if getattr(options, name) is not None:
                raise InputError(f"{name} is fixed when a model is built; pass it to phflow.build")
        return replace(options, on_model=True, segments=problem.record.segments)
    beyond_a_network = isinstance(problem.source, Matrices) and not problem.source.is_network
    if problem.edits or beyond_a_network:
        fault = "the ramps or commodities of this model"
        if problem.edits:
            fault = f"the edit of {listing(problem.edits)}"
        by_engine = "solver 'lemon'" if options.solver.is_one_of("lemon") else f"engine {options.engine!r}"
        raise InputError(
            f"{by_engine if method is own else f'method {method.name!r}'} cannot honour "
            f"{fault}; phflow.solve(model) can, with no method, engine or solver named"
        )
    if method is own:
        return replace(options, segments=options.segments or problem.record.segments)
    return options
