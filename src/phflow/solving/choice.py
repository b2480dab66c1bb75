"""Which method and which engine will run, with which options; or why a method refuses the problem."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from phflow._common import listing, require_choice
from phflow.deadline import Deadline
from phflow.discretization.mesh import Mesh
from phflow.errors import InfeasibleError, InputError
from phflow.methods.table import (
    ADJOINT,
    ANYWHERE,
    FEATURES,
    FIXED_COST,
    LP,
    METHODS,
    WHOLE_NUMBERS,
    Engine,
    Feature,
    Method,
    default_for,
)
from phflow.methods.task import Options, WarmStart, checked_options
from phflow.problem import Problem
from phflow.program.matrices import Matrices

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


def starting_from(warm_start: WarmStart | None, options: Options) -> Options:
    """Add a warm start to the options. Only the engine "arrays" can use one, so prefer that engine."""
    if warm_start is None:
        return options
    engine: Engine = "arrays" if options.may_change_engine else options.engine
    return replace(options, warm_start=warm_start, engine=engine)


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
    if FIXED_COST.is_in(problem) or WHOLE_NUMBERS.is_in(problem):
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
            fault = f"the edit of {listing(problem.edits.names)}"
        by_engine = "solver 'lemon'" if options.solver.is_one_of("lemon") else f"engine {options.engine!r}"
        raise InputError(
            f"{by_engine if method is own else f'method {method.name!r}'} cannot honour "
            f"{fault}; phflow.solve(model) can, with no method, engine or solver named"
        )
    if method is own:
        return replace(options, segments=options.segments or problem.record.segments)
    return options


def _unsupported(method: Method) -> list[Feature]:
    return [feature for feature in FEATURES if feature not in method.represents]


def can_solve(method: Method, problem: Problem) -> bool:
    """Return whether the method represents every feature of the problem, and finds what it needs."""
    is_refused = any(feature.is_in(problem) for feature in _unsupported(method))
    return not is_refused and (method.needs is None or method.needs.is_in(problem))


def _alternatives(problem: Problem, of_formulation: bool = False) -> str:
    """Name what can solve the problem: "lp" if it can, or else all methods that can; or a formulation."""
    able = [method for method in METHODS.values() if can_solve(method, problem)]
    able = [LP] if LP in able else able
    if of_formulation and able:
        return f"formulation {able[0].formulation!r}"
    return " and ".join(repr(method.name) for method in able) or "no method"


def refuse_features(problem: Problem, features: Iterable[Feature], user: str) -> None:
    """Raise if the problem has one of these. `user` is whatever cannot represent them."""
    if feature := next((feature for feature in features if feature.is_in(problem)), None):
        where = "" if (place := feature.find(problem)) == ANYWHERE else f" ({place})"
        advice = f", or {feature.advice}" if feature.advice else ""
        able = _alternatives(problem, of_formulation=user.startswith("formulation"))
        raise InputError(f"{user} cannot represent {feature.name}{where}; {able} can{advice}")


def require_able(method: Method, problem: Problem, user: str | None = None) -> None:
    """Raise if the method cannot solve the problem. `user` replaces the method's name in the message."""
    user = user or f"method {method.name!r}"
    refuse_features(problem, _unsupported(method), user)
    if method.needs and not method.needs.is_in(problem):
        raise InputError(f"{user} needs {method.needs.name}; {_alternatives(problem)} solves one without")


def with_advice(error: InfeasibleError, problem: Problem) -> InfeasibleError:
    """Append advice on `input` and `unmet` to the error, where those are sure to restore feasibility."""
    if not (error.nodes or error.shortfall) or problem.edits or problem.stated.question.ends:
        return error
    network = problem.stated
    sides = network.edges, network.controls
    is_forced = any(
        np.any(rows.lower > 0) or np.any(rows.capacity < 0) or "lower" in rows.profiles for rows in sides
    )
    if is_forced or not np.isnan(network.stocks.final).all() or network.edges.is_pipe.any():
        return error
    how = "unmet=COST (--unmet)" if problem.block is None else "build with unmet=COST"
    error._advice = (
        f". An input in place of a supply makes it an upper limit; {how} ships what can be shipped"
    )
    error.args = (f"{error}{error._advice}",)
    return error
