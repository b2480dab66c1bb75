"""Lists of ids and labels that are made only when read: making a million takes longer than the solve."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from phflow._common import Array, Id


class LazyIds(Sequence[Any]):
    """The list `make(*arguments)`, whose length is known beforehand. It is made when it is first read."""

    def __init__(self, count: int, make: Callable[..., list[Any]], *arguments: Any) -> None:
        self._count, self._make, self._arguments = count, make, arguments

    @cached_property
    def _ids(self) -> list[Any]:
        return self._make(*self._arguments)

    @cached_property
    def rows(self) -> dict[Id, int]:
        return {name: k for k, name in enumerate(self._ids)}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_ids", "rows")}

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Any]:
        return iter(self._ids)

    def __getitem__(self, index: Any) -> Any:
        return self._ids[index]


def spell_edge_ids(node_ids: Sequence[Id], tail: Array, head: Array, given: Mapping[int, Id]) -> list[Id]:
    """Return the ids of the edges: those given, and for the others "a->b", then "a->b#2" and so on."""
    names = [str(node) for node in node_ids]
    ids: list[Id] = [f"{names[u]}->{names[v]}" for u, v in zip(tail.tolist(), head.tolist(), strict=True)]
    taken = dict.fromkeys(given.values(), 1)
    for k, plain in enumerate(ids):
        if k in given:
            ids[k] = given[k]
            continue
        while ids[k] in taken:
            taken[plain] += 1
            ids[k] = f"{plain}#{taken[plain]}"
        taken[ids[k]] = 1
    return ids


def _picked(ids: Sequence[Any], rows: Array) -> list[Any]:
    spelled = list(ids)
    return [spelled[k] for k in rows.tolist()]


def picked(ids: Sequence[Any], rows: Array) -> LazyIds:
    """Return the ids at these rows, which may repeat."""
    return LazyIds(len(rows), _picked, ids, rows)


def _with_primes(parts: Sequence[Sequence[Id]]) -> list[Id]:
    ids, taken = list(parts[0]), set(parts[0])
    for part in parts[1:]:
        for name in part:
            while name in taken:
                name = f"{name}'"
            taken.add(name)
            ids.append(name)
    return ids


def unique_ids(parts: Sequence[Sequence[Id]]) -> Sequence[Id]:
    """Chain some lists of ids. An id that is taken gets a prime, so the first list keeps all its own."""
    count = sum(map(len, parts))
    return LazyIds(count, _with_primes, parts) if count > len(parts[0]) else parts[0]


def _labels(ids: Sequence[Id], role: str, commodities: Sequence[Id] | None) -> list[str]:
    if commodities is None:
        return [f"{name} ({role})" for name in ids]
    return [f"{name} ({role and f'{role} of '}{k})" for name, k in zip(ids, commodities, strict=True)]


def labels(ids: Sequence[Id], role: str, commodities: Sequence[Id] | None = None) -> Sequence[Id]:
    """Return labels such as "mill (input)", "mill (input of coal)" or, without a role, "mill (coal)"."""
    return LazyIds(len(ids), _labels, ids, role, commodities) if role or commodities is not None else ids
