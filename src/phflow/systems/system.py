"""The general port-Hamiltonian system: as the user states it, and on arrays with exact derivatives."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import casadi
import numpy as np
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from scipy import sparse
from scipy.sparse import csgraph

from phflow._common import Array, brief, require_choice
from phflow._libraries import Expr, SparseMatrix, Symbolic, Variable
from phflow.errors import InputError
from phflow.network.network import Network
from phflow.network.values import as_count, as_list, as_number, as_numbers
from phflow.symbolic.tracing import as_expression, symbols, trace, tracing
from phflow.symbolic.translation import lookup, to_casadi
from phflow.systems.integration import DENSE_UP_TO, Jacobian
from phflow.systems.structure import system_arguments
from phflow.tolerances import FORMULA_ROUNDING

Entries = dict[tuple[int, int], Expr]
_Matrix: TypeAlias = "Array | Sequence[Sequence[Expr] | float] | Entries | SparseMatrix"
StateMatrix: TypeAlias = "_Matrix | Callable[[Array], _Matrix]"


def vector(items: Sequence[Expr]) -> Array:
    """Return an array of objects, so that users can write z @ z and z**2 with Pyomo variables too."""
    return np.fromiter(items, dtype=object, count=len(items))


def _names(kind: str, given: Any, prefix: str) -> tuple[str, ...]:
    if np.isscalar(given):
        return tuple(f"{prefix}{k}" for k in range(as_count(kind, given, least=0)))
    names = as_list(kind, given)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"{kind} must be a count or distinct names, not {brief(given)}")
    return tuple(names)


def _entries(name: str, matrix: Any, z: Array) -> tuple[Entries, tuple[int, ...] | None]:
    """Evaluate a matrix at the state z. Return its nonzero entries, and its shape if it has one."""
    with tracing(name):
        matrix = matrix(z) if callable(matrix) else matrix
        if matrix is None or isinstance(matrix, Mapping):
            given, shape = {(int(i), int(j)): x for (i, j), x in (matrix or {}).items()}, None
        elif sparse.issparse(matrix):
            given, shape = dict(sparse.dok_array(matrix).items()), matrix.shape
        else:
            listed = matrix.tolist() if isinstance(matrix, np.ndarray) else matrix
            rows = [list(row) if isinstance(row, list | tuple | np.ndarray) else [row] for row in listed]
            if len({len(row) for row in rows}) != 1:
                raise InputError(f"the rows of {name} differ in length")
            given = {(i, j): x for i, row in enumerate(rows) for j, x in enumerate(row)}
            shape = len(rows), len(rows[0])
        found = {(int(i), int(j)): as_expression(f"{name}[{i}, {j}]", x) for (i, j), x in given.items()}
    return {place: x for place, x in found.items() if not isinstance(x, float) or x}, shape


class System:
    """A port-Hamiltonian system with the state z, the input u and the output y.

        z' = (J(z) − R(z)) ∇H(z) + B(z) u,    y = B(z)ᵀ ∇H(z),    J = −Jᵀ,    R = Rᵀ ⪰ 0

    It follows that H' = y·u − ∇HᵀR∇H: the stored energy changes by what is supplied less what is lost.

    hamiltonian     the energy H, as a function of z
    J, R, B         arrays, SciPy sparse matrices, dicts {(row, column): entry}, or functions of z that
                    return one of these; None is a matrix of zeros
    states, inputs  their names or their counts; by default the matrices tell the counts
    ports           named groups of inputs, for `interconnect`

    Write functions with arithmetic and pyomo.environ's sin, exp and so on; derivatives are taken for you.
    Raises InputError if the shapes disagree, J is not skew-symmetric, or R is not positive semidefinite.
    """

    def __init__(
        self,
        hamiltonian: Callable[[Array], Expr],
        J: StateMatrix | None,
        R: StateMatrix | None = None,
        B: StateMatrix | None = None,
        *,
        states: int | Sequence[str] | None = None,
        inputs: int | Sequence[str] | None = None,
        ports: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self._hamiltonian, self._matrices = hamiltonian, {"J": J, "R": R, "B": B}
        if states is None:
            constant = {name: matrix for name, matrix in self._matrices.items() if not callable(matrix)}
            shapes = (_entries(name, matrix, np.empty(0))[1] for name, matrix in constant.items())
            states = next((shape[0] for shape in shapes if shape), None)
        if not states:
            raise InputError("give states=, their count or their names: no matrix shows how many there are")
        self.states = _names("states", states, "z")
        self._z = symbols("z", len(self.states))
        found = {name: _entries(name, matrix, vector(self._z)) for name, matrix in self._matrices.items()}
        width = found["B"][1][1] if found["B"][1] else max((j + 1 for _, j in found["B"][0]), default=0)
        self.inputs = _names("inputs", width if inputs is None else inputs, "u")
        for name, (entries, shape) in found.items():
            rows, columns = len(self.states), len(self.inputs if name == "B" else self.states)
            are_inside = all(0 <= i < rows and 0 <= j < columns for i, j in entries)
            if shape not in (None, (rows, columns)) or not are_inside:
                raise InputError(f"{name} must be {rows} by {columns}" + (f", not {shape}" if shape else ""))
        self._entries = {name: entries for name, (entries, _) in found.items()}
        self._energy = trace("the Hamiltonian", hamiltonian, vector(self._z))
        self.ports = {name: (name,) for name in self.inputs}
        for port, members in (ports or {}).items():
            self.ports[port] = tuple(as_list(f"port {port!r}", members))
            for member in self.ports[port]:
                require_choice(f"input of port {port!r},", member, self.inputs)
        samples = np.random.default_rng(0).uniform(0.1, 2, (6, len(self.states)))
        self._check_structure(samples)

    def _at(self, name: str, z: Array) -> Entries:
        return _entries(name, self._matrices[name], z)[0]

    @cached_property
    def _numeric(self) -> NumericSystem:
        z = casadi.SX.sym("z", len(self.states))
        symbol_of, matrices = lookup(self._z, z), []
        for name, entries in self._entries.items():
            matrix = casadi.SX(len(self.states), len(self.inputs if name == "B" else self.states))
            for i, j in sorted(entries, key=lambda place: place[::-1]):
                matrix[i, j] = to_casadi(entries[i, j], symbol_of)
            matrices.append(matrix)
        return NumericSystem(z, casadi.SX(to_casadi(self._energy, symbol_of)), *matrices)

    @cached_property
    def _rate(self) -> tuple[list[Variable], list[Expr]]:
        """Pyomo symbols for u, and z' in terms of them and of `_z`."""
        u = symbols("u", len(self.inputs))
        with tracing("the Hamiltonian's gradient"):
            effort = [0.0] * len(self._z)
            if not isinstance(self._energy, float):
                effort = differentiate(self._energy, wrt_list=self._z, mode=Modes.reverse_symbolic)
        rate: list[Expr] = [0.0] * len(self._z)
        for name, sign, factors in (("J", 1, effort), ("R", -1, effort), ("B", 1, u)):
            for (i, j), entry in self._entries[name].items():
                rate[i] = rate[i] + sign * entry * factors[j]
        return u, rate

    def _check_structure(self, states: Array) -> None:
        """Raise InputError unless J is skew-symmetric and R positive semidefinite at each of these states."""
        varies = any(not isinstance(x, float) for name in "JR" for x in self._entries[name].values())
        for z in states if varies else states[:1]:
            j, r = self._numeric.structure(z)
            where = f" at z = {brief(np.round(z, 4).tolist())}" if varies else ""
            if not np.isfinite(np.append(j.data, r.data)).all():
                continue  # outside their domain
            for name, fault, wanted in (("J", j + j.T, "skew-symmetric"), ("R", r - r.T, "symmetric")):
                fault, matrix = sparse.coo_array(abs(fault)), j if name == "J" else r
                if fault.nnz and fault.data.max() > FORMULA_ROUNDING * abs(matrix).max():
                    a, b = (int(index[fault.data.argmax()]) for index in fault.coords)
                    entries = f"{name}[{a}, {b}] is {matrix[a, b]:g} and {name}[{b}, {a}] is {matrix[b, a]:g}"
                    raise InputError(f"{name} must be {wanted}, but{where} {entries}")
            if (least := _least_eigenvalue(r)) < -FORMULA_ROUNDING * abs(r).max():
                raise InputError(
                    f"R must be positive semidefinite, but{where} it has the eigenvalue {least:g}"
                )

    @classmethod
    def from_network(cls, network: Network) -> System:
        """Return the port-Hamiltonian system of a Network, with an input at every node.

        The states are the node potentials and edge flows of a static network, or the stocks and pipe momenta
        of one over time; see docs/systems.md. Raises InputError for what a System cannot represent, such as a
        transit time.
        """
        return cls(**system_arguments(network))

    def __repr__(self) -> str:
        return f"<System: {len(self.states)} states, {len(self.inputs)} inputs>"


def _least_eigenvalue(matrix: SparseMatrix) -> float:
    """Return the least eigenvalue of a symmetric matrix, block by block so that a diagonal one is cheap."""
    _, label = csgraph.connected_components(matrix, directed=False)
    least = float(matrix.diagonal().min())
    for block in np.flatnonzero(np.bincount(label) > 1):
        members = np.flatnonzero(label == block)
        least = min(least, float(np.linalg.eigvalsh(matrix[members][:, members].toarray())[0]))
    return least


def named_values(what: str, given: Any, names: Sequence[str], missing: float = 0.0) -> Array:
    """Return a value per name, from a list or from a dict. Names that a dict leaves out get `missing`."""
    if isinstance(given, Mapping) or hasattr(given, "to_dict"):
        values = dict(given.items())
        for name in values:
            require_choice(f"name in {what},", name, names)
        return np.array([as_number(f"{what}[{n!r}]", values[n]) if n in values else missing for n in names])
    numbers = as_numbers(what, [given] if np.ndim(given) == 0 else given)
    if len(numbers) != len(names):
        raise InputError(f"{what} has {len(numbers)} values, but needs {len(names)}")
    return np.array(numbers, dtype=float)


def _as_csr(matrix: Symbolic) -> SparseMatrix:
    return sparse.csr_array(matrix.sparse())


class _Rowwise:
    """A CasADi function, called once per row of its arguments. Buffers avoid CasADi's slow wrappers."""

    def __init__(self, arguments: list[Symbolic], results: list[Symbolic]) -> None:
        vectors = [casadi.densify(casadi.vec(result)) for result in results]
        self._function = casadi.Function("rowwise", arguments, vectors)
        self._widths = [result.numel() for result in results]

    def __call__(self, *arguments: Array) -> list[Array]:
        rows = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
        results = [np.empty((len(rows[0]), width)) for width in self._widths]
        buffer, evaluate = self._function.buffer()
        for k in range(len(rows[0])):
            for bind, arrays in ((buffer.set_arg, rows), (buffer.set_res, results)):
                for place, array in enumerate(arrays):
                    if array.size:
                        bind(place, array[k].data)
            evaluate()
        return results


class NumericSystem:
    """A System evaluated on arrays, with exact derivatives. Arguments have a row per point in time."""

    def __init__(self, z: Symbolic, energy: Symbolic, j: Symbolic, r: Symbolic, b: Symbolic) -> None:
        u, given = casadi.SX.sym("u", b.shape[1]), casadi.SX.sym("effort", z.numel())
        effort = casadi.gradient(energy, z)
        driven = (j - r) @ given + b @ u
        rate = casadi.densify(casadi.substitute(driven, given, effort))
        self.linear = bool(casadi.is_linear(rate, casadi.vertcat(z, u)))
        self._rate = _Rowwise([z, u], [rate])
        jacobians = [casadi.jacobian(rate, z), casadi.jacobian(rate, u)]
        self._dense = _Rowwise([z, u], [m.T for m in jacobians]) if z.numel() <= DENSE_UP_TO else None
        self._sparse = casadi.Function("jacobians", [z, u], jacobians)
        self._structure = casadi.Function("structure", [z], [j, r])
        self._energy = _Rowwise([z], [energy, effort])
        powers = [driven, b.T @ given, casadi.dot(given, b @ u), casadi.dot(given, r @ given)]
        self._powers = _Rowwise([z, u, given], powers)

    def rate(self, z: Array, u: Array) -> Array:
        return self._rate(z, u)[0]

    def jacobians(self, z: Array, u: Array) -> tuple[Sequence[Jacobian], Sequence[Jacobian]]:
        if self._dense is not None:
            by_state, by_input = self._dense(z, u)
            return list(by_state.reshape(*z.shape, z.shape[1])), list(by_input.reshape(*z.shape, u.shape[1]))
        pairs = [self._sparse(*point) for point in zip(z, u, strict=True)]
        return [_as_csr(by_state) for by_state, _ in pairs], [_as_csr(by_input) for _, by_input in pairs]

    def structure(self, z: Array) -> tuple[SparseMatrix, SparseMatrix]:
        """Return J and R at one state."""
        j, r = self._structure(z)
        return _as_csr(j), _as_csr(r)

    def energy(self, z: Array) -> tuple[Array, Array]:
        """Return H and the effort ∇H."""
        energy, effort = self._energy(z)
        return energy[:, 0], effort

    def powers(self, z: Array, u: Array, effort: Array | None = None) -> list[Array]:
        """Return z', the output y, the supplied power y·u and the dissipated power. `effort` replaces ∇H."""
        return self._powers(z, u, self.energy(z)[1] if effort is None else effort)
