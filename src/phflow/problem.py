"""`Problem`: a network, a built model or a control problem, in the form that `solve` works on."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from phflow._libraries import Block
from phflow.checks.ledger import by_direction
from phflow.checks.questions import as_asked
from phflow.discretization.mesh import Mesh, even_mesh_for, landmarks_of, mesh_for
from phflow.errors import InputError
from phflow.formulations.convexity import nonconvex_cost
from phflow.formulations.edits import Edits
from phflow.formulations.formulate import formulate
from phflow.network.data import NetworkData
from phflow.network.durations import Length, in_units
from phflow.network.network import Network, network_data
from phflow.network.validation import check_commodities, check_one_way
from phflow.program.matrices import Matrices
from phflow.program.solution import Answer, Solution
from phflow.reductions import reduce
from phflow.reductions.piecewise import split_into_pieces
from phflow.reductions.reduction import Inverse, Reduction, unchanged

if TYPE_CHECKING:
    from phflow.formulations.record import BuildRecord
    from phflow.systems.control import ControlProblem

_FIRST_ELEMENTS_OF_NETWORK = 8
_FIRST_ELEMENTS_OF_SYSTEM = 16


@dataclass(frozen=True)
class Problem:
    """A problem after its reductions, with what is needed to undo them."""

    source: NetworkData | ControlProblem  # of a model, with those edits that a network can express
    _stated: NetworkData | None = None  # see `stated`
    invert: Inverse = unchanged  # from a solution of `network` to one of `stated`
    block: Block | None = None  # if the user passed a model
    edits: Edits = field(default_factory=Edits)

    @property
    def is_network(self) -> bool:
        """Whether it is a network, and not the control problem of a general system."""
        return isinstance(self.source, NetworkData)

    @property
    def horizon(self) -> float | None:
        return self.source.horizon

    @property
    def stated(self) -> NetworkData:
        """The user's network, before any reduction."""
        return self._stated or self.network

    @property
    def network(self) -> NetworkData:
        """The reduced network."""
        assert isinstance(self.source, NetworkData)
        return self.source

    @property
    def has_commodities(self) -> bool:
        return self.is_network and self.network.commodities is not None

    @property
    def is_routing_problem(self) -> bool:
        return self.is_network and self.network.is_routing_problem

    @cached_property
    def matrices(self) -> Matrices:
        """The network in matrix form, with its piecewise costs as they are. Compare `program`."""
        return formulate(self.network)

    @cached_property
    def _pieces(self) -> Reduction:
        return split_into_pieces(self.network)

    @cached_property
    def program(self) -> NetworkData:
        """What the methods solve: the matrix form, with an edge for each piece of a piecewise cost.

        A routing problem stays a network, as its matrix would have a column for each edge and commodity.
        """
        reduced = self._pieces.network
        if self.is_routing_problem:
            return reduced
        return self.matrices if reduced is self.network else formulate(reduced)

    def solution_of(self, answer: Answer) -> Solution:
        """Turn a method's answer to `program` into a solution of `network`."""
        if answer.shares is None:
            return self._pieces.invert(formulate(self.program).named(answer))
        return self._pieces.invert(Solution(values={"flow": answer.flow}, prices={}, shares=answer.shares))

    def as_stated(self, solution: Solution) -> tuple[NetworkData, Solution]:
        """Undo the reductions, and return the user's network with its solution, as the checks take them.

        A model is the user's own statement of the problem, so its network is checked as it stands.
        """
        if self._stated is None or self.block is not None:
            return self.network, solution
        network, solution = by_direction(self._stated, self.invert(solution))
        return as_asked(network, solution) if network.question.ends else (network, solution)

    def with_slacks_everywhere(self) -> Problem:
        """Give every node the variables "unmet" and "unused", if allowed, so that its supply may change."""
        count = len(self.stated.nodes)
        source, stated = (replace(network, editable=count) for network in (self.network, self.stated))
        return replace(self, source=source, _stated=stated)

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
        return "mcnf" if self.is_network else "phs"

    @cached_property
    def nonconvex_cost(self) -> str | None:
        return nonconvex_cost(self.source) if isinstance(self.source, NetworkData) else None

    @cached_property
    def convex(self) -> bool:
        """Whether a local optimum is known to be global; of a model, without its edits."""
        if not self.is_network:
            return self.control_problem._convex
        return not self.network.edges.gain_function and self.nonconvex_cost is None

    def first_mesh(self, elements: int | None, step: float | None) -> Mesh:
        """Return the time grid that the user has fixed, or the one from which refinement starts."""
        is_fixed = bool(elements or step)
        if not self.is_network:
            problem = self.control_problem
            mesh = even_mesh_for(problem.horizon, elements or _FIRST_ELEMENTS_OF_SYSTEM, step)
            mesh = mesh.with_ends(problem._probe.kinks)
            return mesh if is_fixed else mesh.with_ends(problem._probe.landmarks)
        step = step or self.network.duration / (elements or _FIRST_ELEMENTS_OF_NETWORK)
        return mesh_for(self.network, step, () if is_fixed else landmarks_of(self.network))


def _is_control_problem(problem: object) -> bool:
    """Test for a ControlProblem by its attributes, since importing the class would load CasADi."""
    return hasattr(problem, "system") and not hasattr(problem, "ctype")


def pose(problem: Any, unmet: float | None = None) -> Problem:
    """Return the Problem of a Network, a ControlProblem, or a model from `build` with its edits."""
    if isinstance(problem, Network) or _is_control_problem(problem):
        return pose_source(problem, unmet)
    from phflow.formulations.record import find_record

    record = find_record(problem)
    if unmet is not None:
        raise InputError("unmet is fixed when a model is built; pass it to phflow.build")
    source = record.source
    invert: Inverse = unchanged
    if record.stated is not None:  # a network, and no general system
        invert, source = reduce(record.stated).invert, record.edited_network()
    return Problem(source, record.stated, invert, record.block, record.edits())


def pose_source(problem: Any, unmet: float | None = None) -> Problem:
    """Return the Problem of a Network or a ControlProblem. `unmet` is the penalty on unmet demand."""
    if _is_control_problem(problem):
        if unmet is not None:
            raise InputError("unmet belongs to a network, not to a control problem")
        return Problem(problem)
    stated = network_data(problem)
    # These checks have waited until now, so that a faulty file can be opened and repaired.
    check_commodities(stated)
    check_one_way(stated)
    problem._warn_of_edited_tables()
    if penalties := stated.question.penalties(unmet):
        stated = replace(stated, penalties=penalties)
    network, invert = reduce(stated)
    return Problem(network, stated, invert)
