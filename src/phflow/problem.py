"""`Problem`: a network, a built model or a control problem, in the form that `solve` works on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from phflow._libraries import Block
from phflow.discretization.mesh import Mesh, even_mesh_for, landmarks_of, mesh_for
from phflow.errors import InputError
from phflow.formulations.convexity import nonconvex_cost
from phflow.formulations.formulate import formulate
from phflow.network.data import NetworkData
from phflow.network.durations import Length, in_units
from phflow.network.network import Network, network_data
from phflow.network.validation import check_commodities, check_one_way
from phflow.network.values import as_number
from phflow.program.matrices import Matrices
from phflow.reductions.piecewise import without_piecewise
from phflow.reductions.questions import as_circulation, as_one_unit
from phflow.reductions.throughput import with_split_nodes
from phflow.reductions.two_way import with_reverse_edges
from phflow.reductions.zones import with_zones_closed

if TYPE_CHECKING:
    from phflow.formulations.record import BuildRecord, Edits
    from phflow.systems.control import ControlProblem

Kind = Literal["static", "over time", "system"]
_FIRST_ELEMENTS_OF_NETWORK = 8
_FIRST_ELEMENTS_OF_SYSTEM = 16


@dataclass(frozen=True)
class Problem:
    # The problem as it is solved. For a model, it includes those edits that a network can express.
    source: NetworkData | ControlProblem
    stated: NetworkData | None = None  # the user's network, without the edges that a rewrite has appended
    block: Block | None = None  # if the user passed a model
    _edits: Edits | None = None

    @property
    def changes(self) -> Edits:
        """The edits of the model that no network can express."""
        assert self._edits is not None
        return self._edits

    @property
    def edits(self) -> Sequence[str]:
        """The names of the components that `changes` concerns. It is empty for a network."""
        return () if self._edits is None else self._edits.names

    @property
    def kind(self) -> Kind:
        if not isinstance(self.source, NetworkData):
            return "system"
        return "static" if self.source.horizon is None else "over time"

    @property
    def network(self) -> NetworkData:
        assert isinstance(self.source, NetworkData)
        return self.source

    @property
    def has_commodities(self) -> bool:
        return isinstance(self.source, NetworkData) and self.source.commodities is not None

    @property
    def is_routing_problem(self) -> bool:
        return isinstance(self.source, NetworkData) and self.source.is_routing_problem

    @cached_property
    def matrices(self) -> Matrices:
        """The network's program, in matrix form."""
        return formulate(self.network)

    @cached_property
    def matrices_without_piecewise(self) -> Matrices:
        """The program that the methods solve, in which each piece of a piecewise cost is an edge."""
        reduced = without_piecewise(self.network)
        return self.matrices if reduced is self.network else formulate(reduced)

    @property
    def unsplit(self) -> NetworkData | None:
        """The network before its nodes were split, on which throughputs are checked; or None."""
        stated, network = self.stated, self.network
        if stated is None or self.block is not None or stated.question.ends or not network.edges.split_nodes:
            return None
        return replace(with_reverse_edges(stated), penalties=network.penalties, editable=network.editable)

    def in_units(self, length: Length | None) -> Any:
        """Convert a timedelta to the network's time unit. A control problem has no such unit."""
        return in_units(length, self.source.time_unit) if isinstance(self.source, NetworkData) else length

    @property
    def control_problem(self) -> ControlProblem:
        assert not isinstance(self.source, NetworkData)
        return self.source

    @property
    def record(self) -> BuildRecord:
        assert self.block is not None
        return self.block._phflow

    @property
    def formulation(self) -> str:
        """The model's formulation, or else the default for this problem."""
        if self.block is not None:
            return self.record.formulation
        return "phs" if self.kind == "system" else "mcnf"

    @cached_property
    def nonconvex_cost(self) -> str | None:
        return nonconvex_cost(self.source) if isinstance(self.source, NetworkData) else None

    @cached_property
    def convex(self) -> bool:
        """Whether a local optimum is known to be global; of a model, without its edits."""
        if self.kind == "system":
            return self.control_problem._convex
        return not self.network.edges.gain_function and self.nonconvex_cost is None

    def first_mesh(self, elements: int | None, step: float | None) -> Mesh:
        """Return the time grid that the user has fixed, or the one from which refinement starts."""
        is_fixed = bool(elements or step)
        if self.kind == "system":
            problem = self.control_problem
            mesh = even_mesh_for(problem.horizon, elements or _FIRST_ELEMENTS_OF_SYSTEM, step)
            mesh = mesh.with_ends(problem._probe.kinks)
            return mesh if is_fixed else mesh.with_ends(problem._probe.landmarks)
        step = step or self.network.duration / (elements or _FIRST_ELEMENTS_OF_NETWORK)
        return mesh_for(self.network, step, () if is_fixed else landmarks_of(self.network))


def is_control_problem(problem: object) -> bool:
    """Test for a ControlProblem by its attributes, since importing the class would load CasADi."""
    return hasattr(problem, "system") and not hasattr(problem, "ctype")


def data_to_solve(network: Network) -> NetworkData:
    """Validate and reduce a network. These checks wait until now, so that a faulty file can be opened."""
    data = network_data(network)
    check_commodities(data)
    check_one_way(data)
    network._warn_of_edited_tables()
    return in_plain_edges(data)


def in_plain_edges(network: NetworkData) -> NetworkData:
    """Reduce two-way edges to pairs of edges, zones to bounds, and throughputs to split nodes."""
    return with_split_nodes(with_zones_closed(with_reverse_edges(network)))


def pose_source(problem: Any, unmet: float | None = None) -> Problem:
    """Return the Problem of a Network or a ControlProblem. `unmet` is the penalty on unmet demand."""
    if is_control_problem(problem):
        if unmet is not None:
            raise InputError("unmet belongs to a network, not to a control problem")
        return Problem(problem)
    network, cost = data_to_solve(problem), None if unmet is None else as_number("unmet", unmet, least=0)
    if network.question.ends:
        if unmet is not None:
            raise InputError(
                "unmet does not apply to a maximum flow or a shortest path, which have no demands"
            )
        posing = as_circulation if network.question.maximum_flow else as_one_unit
        return Problem(posing(network), network_data(problem))
    penalties = _penalties(network.question.optional, cost)
    return Problem(replace(network, penalties=penalties) if penalties else network, network_data(problem))


def _penalties(optional: str | None, unmet: float | None) -> dict[str, float]:
    """Return what a unit of unmet demand and of unused supply costs, where each is allowed.

    Where it is the demand that is optional, as with spare tasks, `unmet` is the penalty on the supply.
    """
    free, charged = ("unmet", "unused") if optional == "demand" else ("unused", "unmet")
    penalties = {} if unmet is None else {charged: unmet}
    return dict(sorted((penalties | ({free: 0.0} if penalties or optional else {})).items()))


def pose(problem: Any, unmet: float | None = None) -> Problem:
    """Return the Problem of a Network, a ControlProblem, or a model from `build` with its edits."""
    if isinstance(problem, Network) or is_control_problem(problem):
        return pose_source(problem, unmet)
    from phflow.formulations.record import find_record

    record = find_record(problem)
    if unmet is not None:
        raise InputError("unmet is fixed when a model is built; pass it to phflow.build")
    source = record.edited_network() if isinstance(record.source, NetworkData) else record.source
    return Problem(source, record.stated, record.block, record.edits())
