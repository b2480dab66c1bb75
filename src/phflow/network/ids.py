"""Ids that are spelled out only when someone reads them: a million take longer than their solve."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import overload

from phflow._common import Array, Id


class _OnDemand(Sequence[Id]):
    @abstractmethod
    def _spell(self) -> list[Id]: ...

    @cached_property
    def _ids(self) -> list[Id]:
        return self._spell()

    @cached_property
    def rows(self) -> dict[Id, int]:
        return {name: k for k, name in enumerate(self._ids)}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_ids", "rows")}

    def __iter__(self) -> Iterator[Id]:
        return iter(self._ids)

    @overload
    def __getitem__(self, index: int) -> Id: ...
    @overload
    def __getitem__(self, index: slice) -> list[Id]: ...
    def __getitem__(self, index: int | slice) -> Id | list[Id]:
        return self._ids[index]


class EdgeIds(_OnDemand):
    """Those that are given, and for the others "a->b", then "a->b#2" and so on."""

    def __init__(self, node_ids: Sequence[Id], tail: Array, head: Array, given: Mapping[int, Id]) -> None:
        self._node_ids, self._tail, self._head, self._given = node_ids, tail, head, given

    def _spell(self) -> list[Id]:
        names = [str(node) for node in self._node_ids]
        ends = zip(self._tail.tolist(), self._head.tolist(), strict=True)
        ids: list[Id] = [f"{names[tail]}->{names[head]}" for tail, head in ends]
        taken = dict.fromkeys(self._given.values(), 1)
        for k, plain in enumerate(ids):
            if k in self._given:
                ids[k] = self._given[k]
                continue
            while ids[k] in taken:
                taken[plain] += 1
                ids[k] = f"{plain}#{taken[plain]}"
            taken[ids[k]] = 1
        return ids

    @property
    def numbered(self) -> list[int]:
        """The rows whose id may depend on other edges."""
        return [k for k, edge in enumerate(self._ids) if "#" in str(edge)]

    def __len__(self) -> int:
        return len(self._tail)


class LongerIds(_OnDemand):
    """Some ids and then further ones, each with as many primes as make it unique."""

    def __init__(self, first: Sequence[Id], further: Sequence[Id]) -> None:
        self._first, self._further, self._count = first, further, len(first) + len(further)

    def _spell(self) -> list[Id]:
        ids, taken = list(self._first), set(self._first)
        for name in self._further:
            while name in taken:
                name = f"{name}'"
            taken.add(name)
            ids.append(name)
        return ids

    def __len__(self) -> int:
        return self._count
