"""A record of how the input was read, which `phflow inspect` prints and `phflow solve` summarizes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

NOT_USED = "not used"


class Use(NamedTuple):
    """How one column, matrix or margin of a matrix was read: as which key, and in which unit."""

    source: str  # such as "column 'Cost (€/t)'"
    key: str = NOT_USED
    unit: str = ""
    figures: str = ""  # a total, or a range


@dataclass
class Entry:
    """A file, a sheet, or a block on one."""

    place: str
    kind: str = NOT_USED
    uses: list[Use] = field(default_factory=list)


@dataclass
class Account:
    entries: dict[str, Entry] = field(default_factory=dict)  # by place
    remarks: list[str] = field(default_factory=list)
    surplus_stays: bool = False  # the sheet itself says "shipped <= supply"

    def at(self, place: str) -> Entry:
        return self.entries.setdefault(place, Entry(place))

    def found(self, place: str, kind: str) -> None:
        self.at(place).kind = kind
