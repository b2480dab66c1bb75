"""Names for the rows of a derived table. They are spelled out only when someone reads them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from phflow._common import Array, Id
from phflow.network.ids import LazyIds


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
