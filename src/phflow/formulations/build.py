"""`build`: a network or a control problem as an unsolved Pyomo model."""

from __future__ import annotations

import os
import re
from typing import Any

import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from phflow._common import atomic_path, brief, require_choice
from phflow._libraries import Block
from phflow.errors import InputError
from phflow.formulations.origin import Origin
from phflow.grids.expansion import labelled_expansion
from phflow.grids.mesh import even_mesh, mesh_for, steps_in
from phflow.grids.schemes import scheme_named
from phflow.network.columns import Columns
from phflow.network.network import Network, columns_of
from phflow.network.values import as_count, as_positive
from phflow.symbolic.convexity import require_linearizable

ELEMENTS_OVER_TIME = 24


def build(
    problem: Any,
    formulation: str | None = None,
    *,
    block: Block = None,
    scheme: str | None = None,
    elements: int | None = None,
    step: float | None = None,
    horizon: float | None = None,
    segments: int | None = None,
) -> Any:
    """A plain, unsolved ConcreteModel of a Network or a ControlProblem.

    formulation     "mcnf", the classical LP (the default for a network), or "phs", the control problem
    block           an empty Block of your own model to fill; it gets `total_cost` but no objective
    scheme          the collocation scheme of "phs"
    elements, step  the time grid, by the number of its elements or their greatest length
    horizon         the horizon of "phs" for a static network; 1 by default
    segments        the number of parallel edges per congested edge in "mcnf"
    """
    is_network = not hasattr(problem, "system")
    formulation = formulation or ("mcnf" if is_network else "phs")
    require_choice("formulation", formulation, ("mcnf", "phs") if is_network else ("phs",))
    source = columns_of(problem) if is_network else problem
    given: dict[str, Any] = {
        "scheme": scheme,
        "elements": elements,
        "step": step,
        "horizon": horizon,
        "segments": segments,
    }
    usable = {"segments"} if formulation == "mcnf" else {"scheme", "elements", "step"}
    usable |= {"elements", "step"} if source.horizon else {"horizon"} if formulation == "phs" else set()
    for name in (name for name, value in given.items() if value is not None and name not in usable):
        raise InputError(f"{name} does not apply to formulation {formulation!r} of this problem")
    target = pyo.ConcreteModel(getattr(source, "name", "") or formulation) if block is None else block
    if not isinstance(target, pyo.base.block.BlockData) or not target.parent_component().is_constructed():
        raise InputError(f"block must be one Block of a ConcreteModel, not {brief(block)}")
    before = {component.local_name for component in target.component_objects(descend_into=False)}
    if before & {"flow", "nodes", "edges", "cost", "supply", "balance", "total_cost", "t"}:
        raise InputError(f"block {target.name!r} already has components that phflow would replace")
    with PauseGC():
        origin = fill(target, source, formulation, **given)
        if block is None:
            add_objective(target)
            target.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        origin.remember(target, before)
    return target


def grid_step(horizon: float, elements: int | None, step: float | None) -> float | None:
    """The longest element that the user asks for, if they ask."""
    if elements is not None and step is not None:
        raise InputError("give elements or step, not both")
    if elements is not None:
        return horizon / as_count("elements", elements)
    return None if step is None else as_positive("step", step)


def fill(
    block: Block,
    source: Any,
    formulation: str,
    scheme: str | None = None,
    elements: int | None = None,
    step: float | None = None,
    horizon: float | None = None,
    segments: int | None = None,
) -> Origin:
    span = source.horizon or (1.0 if horizon is None else as_positive("horizon", horizon))
    step = grid_step(span, elements, step) or span / (ELEMENTS_OVER_TIME if source.horizon else 2)
    even = even_mesh(span, int(steps_in(span, step)))
    if not isinstance(source, Columns):
        from phflow.formulations.control import fill_control

        return fill_control(block, source, even, scheme_named(scheme))
    if formulation == "mcnf":
        from phflow.formulations.mcnf import fill_mcnf

        require_linearizable(source, "formulation 'mcnf'")
        static = labelled_expansion(source, step) if source.horizon else source
        return fill_mcnf(block, static, None if segments is None else as_count("segments", segments))
    if source.horizon is None:
        from phflow.formulations.phs import fill_phs

        return fill_phs(block, source, even, scheme_named(scheme, "backward"))
    from phflow.formulations.phs_over_time import fill_phs_over_time
    from phflow.grids.samples import Samples, scheme_for

    return fill_phs_over_time(block, Samples(source, mesh_for(source, step), scheme_for(source, scheme)))


def add_objective(block: Block) -> None:
    functional = block.component("functional")
    block.objective = pyo.Objective(expr=block.total_cost if functional is None else functional)


class _ReadableNames:
    """Names such as flow(a_to_b), in the few characters that LP and MPS files allow."""

    def __init__(self) -> None:
        self._names: dict[int, str] = {}
        self._taken: dict[str, int] = {}

    def __call__(self, component: Any) -> str:
        if id(component) not in self._names:
            text = component.name.replace("->", "_to_").replace("'", "").translate(str.maketrans("[]", "()"))
            name = re.sub(r"[^A-Za-z0-9_().,#@]", "_", text)[:200]
            self._taken[name] = self._taken.get(name, 0) + 1
            self._names[id(component)] = name if self._taken[name] == 1 else f"{name}~{self._taken[name]}"
        return self._names[id(component)]


def export(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a model, or a network's "mcnf" model, as an .lp, .mps or .nl file with readable names.

    An NL file has no room for names; they go to a .row and a .col file beside it.
    """
    import pyomo.environ  # noqa: F401 (registers the writers)
    from pyomo.common.errors import PyomoException

    stem, suffix = os.path.splitext(os.fspath(path))
    require_choice("model format", suffix.lower(), (".lp", ".mps", ".nl"))
    model = build(model) if isinstance(model, Network) else model
    kind = suffix.lower()[1:]
    options = {"symbolic_solver_labels": True} if kind == "nl" else {"labeler": _ReadableNames()}
    with atomic_path(path) as draft:
        try:
            model.write(str(draft), format=kind, io_options=options)
        except (PyomoException, RuntimeError, ValueError) as error:
            raise InputError(f"{path}: this model does not fit the format; .nl takes any ({error})") from None
        for names in (".row", ".col") if kind == "nl" else ():
            os.replace(draft.with_suffix(names), stem + names)
