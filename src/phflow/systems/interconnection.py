"""The power-conserving interconnection of port-Hamiltonian systems."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from phflow._common import Array, brief, suggestion
from phflow._libraries import Expr
from phflow.errors import InputError
from phflow.systems.system import Entries, System

SystemJoin: TypeAlias = "tuple[str, str] | tuple[str, str, float | Array | Sequence[Sequence[float]]]"


def _couplings(
    ports: Mapping[str, Sequence[str]], joins: Sequence[Sequence[Any]]
) -> list[tuple[str, str, float]]:
    """Return triples (a, b, k) of two inputs and a factor: u_a gets −k·y_b, and u_b gets +k·y_a."""
    used: set[str] = set()
    couplings = []
    for join in joins:
        if isinstance(join, str) or len(join) not in (2, 3):
            raise InputError(f"a join is (port, port) or (port, port, K), not {brief(join)}")
        for port in join[:2]:
            if port not in ports:
                raise InputError(f"unknown port {port!r}{suggestion(port, ports)}")
            if used.intersection(ports[port]):
                raise InputError(f"port {port!r} is joined twice")
            used.update(ports[port])
        first, second = ports[join[0]], ports[join[1]]
        k = np.asarray(join[2] if len(join) == 3 else 1.0, dtype=float)
        k = k * np.eye(len(first)) if k.ndim == 0 else k
        if k.shape != (len(first), len(second)):
            wanted = f"; K must be {len(first)} by {len(second)}" if len(join) == 3 else ""
            raise InputError(
                f"port {join[0]!r} has size {len(first)} but {join[1]!r} has size {len(second)}{wanted}"
            )
        couplings += [(a, b, float(k[i, j])) for i, a in enumerate(first) for j, b in enumerate(second)]
    return couplings


def interconnect(systems: Mapping[str, System], joins: Sequence[SystemJoin] = ()) -> System:
    """Join Systems at their ports, and return one System whose Hamiltonian is the sum of theirs.

    systems  by name. Their states, inputs and ports are called "system.name" in the result.
    joins    ("a.p", "b.q") or ("a.p", "b.q", K) sets u_p = −K y_q and u_q = Kᵀ y_p, with K = I by default

    A join conserves power, since y_p·u_p + y_q·u_q = 0. Inputs that are not joined stay inputs. Raises
    InputError if a port is unknown or joined twice, or if the sizes of two joined ports do not fit K.
    """
    if not isinstance(systems, Mapping) or not all(isinstance(system, System) for system in systems.values()):
        raise InputError(f"expected a dict of Systems by name, not {brief(systems)}")
    ports = {
        f"{name}.{port}": [f"{name}.{member}" for member in members]
        for name, system in systems.items()
        for port, members in system.ports.items()
    }
    couplings = _couplings(ports, joins)
    joined = {name for coupling in couplings for name in coupling[:2]}
    every = [f"{name}.{member}" for name, system in systems.items() for member in system.inputs]
    free = [name for name in every if name not in joined]
    stops = np.cumsum([len(system.states) for system in systems.values()]).tolist()
    placed = [
        (name, system, stop - len(system.states), stop)
        for (name, system), stop in zip(systems.items(), stops, strict=True)
    ]

    def diagonal(matrix: str, z: Array) -> Entries:
        blocks = ((start, system._at(matrix, z[start:stop])) for _, system, start, stop in placed)
        return {(start + i, start + j): x for start, block in blocks for (i, j), x in block.items()}

    def columns_of_b(z: Array) -> dict[str, dict[int, Expr]]:
        columns: dict[str, dict[int, Expr]] = {name: {} for name in every}
        for name, system, start, stop in placed:
            for (i, j), x in system._at("B", z[start:stop]).items():
                columns[f"{name}.{system.inputs[j]}"][start + i] = x
        return columns

    def coupled_j(z: Array) -> Entries:
        entries, b = diagonal("J", z), columns_of_b(z)
        for first, second, k in couplings:
            for i, x in b[first].items():
                for j, y in b[second].items():
                    entries[i, j] = entries.get((i, j), 0.0) - k * x * y
                    entries[j, i] = entries.get((j, i), 0.0) + k * x * y
        return entries

    def free_b(z: Array) -> Entries:
        b = columns_of_b(z)
        return {(i, j): x for j, name in enumerate(free) for i, x in b[name].items()}

    return System(
        lambda z: sum(system._hamiltonian(z[start:stop]) for _, system, start, stop in placed),
        coupled_j,
        lambda z: diagonal("R", z),
        free_b,
        states=[f"{name}.{state}" for name, system in systems.items() for state in system.states],
        inputs=free,
        ports={port: members for port, members in ports.items() if not joined.intersection(members)},
    )
