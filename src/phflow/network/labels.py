"""Names for the rows of a derived table. They are spelled out only when someone reads them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

from phflow._common import Array, Id
from phflow.network.ids import LongerIds


class LazyIds(Sequence[Any]):
    """The list `spell(*arguments)`, whose length is known beforehand."""

    def __init__(self, count: int, spell: Callable[..., list[Any]], *arguments: Any) -> None:
        self._count, self._spell, self._arguments = count, spell, arguments

    @cached_property
    def _ids(self) -> list[Any]:
        return self._spell(*self._arguments)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Any]:
        return iter(self._ids)

    def __getitem__(self, index: Any) -> Any:
        return self._ids[index]


def _picked(ids: Sequence[Any], rows: Array) -> list[Any]:
    spelled = list(ids)
    return [spelled[k] for k in rows.tolist()]


def picked(ids: Sequence[Any], rows: Array) -> LazyIds:
    """Return the ids at these rows, which may repeat."""
    return LazyIds(len(rows), _picked, ids, rows)


def _chained(parts: Sequence[Sequence[Any]]) -> list[Any]:
    return [name for part in parts for name in part]


def unique_ids(parts: Sequence[Sequence[Id]]) -> Sequence[Id]:
    """Chain some lists of ids. An id that is taken gets a prime, so the first list keeps all its own."""
    count = sum(map(len, parts[1:]))
    return LongerIds(parts[0], LazyIds(count, _chained, parts[1:])) if count else parts[0]


def _labels(ids: Sequence[Id], role: str, commodities: Sequence[Id] | None) -> list[str]:
    if commodities is None:
        return [f"{name} ({role})" for name in ids]
    return [f"{name} ({role and f'{role} of '}{k})" for name, k in zip(ids, commodities, strict=True)]


def labels(ids: Sequence[Id], role: str, commodities: Sequence[Id] | None = None) -> Sequence[Id]:
    """Return labels such as "mill (input)", "mill (input of coal)" or, without a role, "mill (coal)"."""
    return LazyIds(len(ids), _labels, ids, role, commodities) if role or commodities is not None else ids
