"""`build` and `export`: a problem as an unsolved Pyomo model, and that model as a file."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, TypedDict, Unpack, overload

import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from phflow._common import FilePath, brief, listing, require_choice
from phflow._libraries import Block
from phflow.discretization.mesh import mesh_for
from phflow.discretization.schemes import scheme_named
from phflow.errors import InputError, InputWarning
from phflow.formulations.approximations import approximation_in
from phflow.formulations.control import fill_control
from phflow.formulations.formulate import formulate
from phflow.formulations.mcnf import fill_mcnf
from phflow.formulations.model_files import model_format, write_model
from phflow.formulations.objective import add_duals, add_objective
from phflow.formulations.phs import DEFAULT_ELEMENTS, fill_phs
from phflow.formulations.phs_over_time import fill_phs_over_time
from phflow.formulations.record import BuildRecord, NetworkModel, records_in
from phflow.methods.shared.big_m import tighten_big_m
from phflow.methods.table import default_for
from phflow.methods.task import Options, checked_options
from phflow.network.data import NetworkData
from phflow.network.durations import Length
from phflow.network.network import Network
from phflow.problem import Problem, pose_source
from phflow.program.expansion import Expansion
from phflow.program.labelling import labelled
from phflow.program.samples import Samples, scheme_for
from phflow.reductions.piecewise import split_into_pieces
from phflow.solving.choice import require_able

if TYPE_CHECKING:
    from phflow.systems.control import ControlProblem

_ELEMENTS_OVER_TIME = 24


class BuildOptions(TypedDict, total=False):
    """The keywords of `build`, which describes them."""

    block: Block | None
    scheme: str | None
    elements: int | None
    step: Length | None
    horizon: float | None
    segments: int | None
    unmet: float | None


@overload
def build(
    problem: Network, formulation: str | None = None, **options: Unpack[BuildOptions]
) -> NetworkModel: ...
@overload
def build(
    problem: ControlProblem, formulation: str | None = None, **options: Unpack[BuildOptions]
) -> pyo.ConcreteModel: ...
def build(
    problem: Network | ControlProblem,
    formulation: str | None = None,
    *,
    block: Block | None = None,
    scheme: str | None = None,
    elements: int | None = None,
    step: Length | None = None,
    horizon: float | None = None,
    segments: int | None = None,
    unmet: float | None = None,
) -> pyo.ConcreteModel:
    """Return a Network or a ControlProblem as an unsolved Pyomo ConcreteModel, to read, edit or solve.

    formulation     "mcnf", the classical LP (the default for a network), or "phs", the control problem
    block           an empty Block of your own model to fill; it gets `total_cost` but no objective
    scheme          the collocation scheme of "phs"
    elements, step  the time grid, by the number of its elements or their greatest length
    horizon         the horizon of "phs" for a static network; 1 by default
    segments        the number of parallel edges per congested edge in "mcnf"
    unmet           demand may go unmet at this cost a unit, and supply unused
    """
    posed = pose_source(problem, unmet)
    formulation = formulation or posed.formulation
    require_choice("formulation", formulation, ("mcnf", "phs") if posed.is_network else ("phs",))
    method = default_for(formulation)
    posed = posed.with_slacks_everywhere() if posed.is_network else posed
    step = posed.in_units(step)
    asked = {"scheme": scheme, "elements": elements, "step": step, "horizon": horizon, "segments": segments}
    given = {name: value for name, value in asked.items() if value is not None}
    if foreign := given.keys() - method.options(posed):
        raise InputError(f"{min(foreign)} does not apply to formulation {formulation!r} of this problem")
    options = checked_options(method, given)
    require_able(method, posed, f"formulation {formulation!r}")

    target = pyo.ConcreteModel(getattr(posed.source, "name", "") or formulation) if block is None else block
    before = _names_in(target)
    with PauseGC():
        if before:
            _require_free_names(target, before, posed, formulation, options)
        record = _fill(target, posed, formulation, options)
        if block is None:
            add_objective(target)
            add_duals(target)
        if record.control_name:
            tighten_big_m(record, record.form, edited=False)
        record.stated = posed.stated if posed.is_network else None
        if isinstance(problem, Network) and problem._assembly.store.keeps_surplus:
            record.surplus_node = problem._assembly.store.surplus
        record.remember(before)
    return target


def _names_in(block: Block) -> set[str]:
    """Return the names of a block's components. Raise unless it is one constructed Block."""
    if not isinstance(block, BlockData) or not block.parent_component().is_constructed():
        raise InputError(f"block must be one Block of a ConcreteModel, not {brief(block)}")
    return {component.local_name for component in block.component_objects(descend_into=False)}


def _require_free_names(
    block: Block, taken: set[str], problem: Problem, formulation: str, options: Options
) -> None:
    """Raise if filling the block would replace a component. A trial build tells which names we use."""
    _fill(trial := pyo.ConcreteModel(), problem, formulation, options)
    if names := sorted(taken & _names_in(trial)):
        raise InputError(
            f"block {block.name!r} already has components that phflow would replace: {listing(names)}"
        )


def _fill(block: Block, problem: Problem, formulation: str, options: Options) -> BuildRecord:
    elements = options.elements or _ELEMENTS_OVER_TIME
    if not problem.is_network:
        mesh = problem.first_mesh(elements, options.step)
        return fill_control(block, problem.control_problem, mesh, scheme_named(options.scheme), editable=True)
    network = problem.network
    if problem.horizon is None:
        if formulation == "mcnf":
            return fill_mcnf(block, problem.matrices, options.segments)
        return fill_phs(block, problem.matrices, *options.static_grid(DEFAULT_ELEMENTS))
    step = options.step or network.duration / elements
    if formulation == "mcnf":
        expansion = expand(network, step)
        record = fill_mcnf(block, labelled(expansion), options.segments)
        record.over_time = network, expansion
        return record
    scheme = scheme_for(network, options.scheme, options.fixed_grid)
    samples = Samples(problem.matrices, mesh_for(network, step), scheme, by_steps=True)
    return fill_phs_over_time(block, samples, editable=True)


def export(model: Network | Block, path: FilePath) -> None:
    """Write a model, or a network's "mcnf" model, as an .lp, .mps or .nl file with readable names.

    An NL file has no room for names; they go to a .row and a .col file beside it. Where
    the model holds an approximation of congestion, the file says so, and so does a warning.
    """
    kind = model_format(path)
    model = build(model) if isinstance(model, Network) else model
    if not isinstance(model, BlockData):
        raise InputError(f"expected a Network or a Pyomo model, not {brief(model)}")
    remark = approximation_in(records_in(model))
    write_model(model, path, kind, remark)
    if remark:
        warnings.warn(f"{path}: {remark}; phflow.build(segments=N) lays more", InputWarning, stacklevel=2)


def expand(network: NetworkData, step: float) -> Expansion:
    """Return the time expansion of a network, with steps of at most this length."""
    return Expansion(formulate(split_into_pieces(network).network), mesh_for(network, step), by_steps=True)
