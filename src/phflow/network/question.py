"""What is asked of a network, where that is not just the cheapest flow that meets every supply."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple

from phflow._common import Id, require_choice
from phflow.errors import InputError
from phflow.network.values import as_flag, as_id, as_list, as_mapping, as_number


class Side(NamedTuple):
    """The rows or the columns of a table of costs."""

    nodes: list[Id]
    labels: Any  # the user's own pandas Index, or a list


@dataclass(frozen=True)
class Question:
    maximum_flow: tuple[Id, Id] | None = None  # from the first node to the second; supplies are set aside
    shortest_path: tuple[Id, Id] | None = None
    optional: Literal["supply", "demand"] | None = None  # may be left over, at no cost
    profit: bool = False  # the objective is reported as minus the cost
    whole: bool = False  # of tied flows, one in whole numbers is wanted
    matrix: tuple[Side, Side] | None = field(default=None, compare=False)
    # An edge costs the travel time of all its users, and not the integral of that of one.
    system: bool = field(default=False, compare=False)

    @property
    def ends(self) -> tuple[Id, Id] | None:
        return self.maximum_flow or self.shortest_path

    def penalties(self, unmet: float | None) -> dict[str, float]:
        """Return what a unit of unmet demand and of unused supply costs, where each is allowed.

        Where it is the demand that is optional, as with spare tasks, `unmet` is the penalty on the supply.
        """
        free, charged = ("unmet", "unused") if self.optional == "demand" else ("unused", "unmet")
        penalties = {} if unmet is None else {charged: as_number("unmet", unmet, least=0)}
        if self.ends and penalties:
            raise InputError(
                "unmet does not apply to a maximum flow or a shortest path, which have no demands"
            )
        return dict(sorted((penalties | ({free: 0.0} if penalties or self.optional else {})).items()))

    def record(self) -> dict[str, Any]:
        """Return the question as a file holds it. A label that is no id becomes text."""
        record = {each.name: value for each in fields(self) if (value := getattr(self, each.name))}
        if self.matrix:
            record["matrix"] = [
                [[node, label_id(label)] for node, label in zip(*side, strict=True)] for side in self.matrix
            ]
        return record

    @classmethod
    def parse(cls, value: Any) -> Question:
        record = as_mapping("question", value, [each.name for each in fields(cls)])
        for key, given in record.items():
            if key in ("profit", "whole", "system"):
                record[key] = as_flag(key, given)
            elif key == "optional":
                require_choice("optional amount", given, ("supply", "demand"))
            elif key == "matrix":
                record[key] = tuple(_side(entries) for entries in _pair(key, given))
            else:
                record[key] = tuple(map(as_id, _pair(key, given)))
        return cls(**record)


def _pair(name: str, value: Any) -> list[Any]:
    if len(items := as_list(name, value)) != 2:
        raise InputError(f"{name} must have two entries, but has {len(items)}")
    return items


def _side(entries: Any) -> Side:
    pairs = [_pair("an entry of matrix", entry) for entry in as_list("matrix", entries)]
    return Side([as_id(node) for node, _ in pairs], [as_id(label) for _, label in pairs])


def label_id(label: Any) -> Id:
    """Return a label as an id. One that is neither text nor an integer becomes text."""
    try:
        return as_id(label)
    except InputError:
        return as_id(str(label))
