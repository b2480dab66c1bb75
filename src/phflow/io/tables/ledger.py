"""Records how each block and column was read, and warns of those that were not used."""

from __future__ import annotations

from phflow._common import suggestion
from phflow.io import text
from phflow.io.account import NOT_USED, Account, Entry, Use
from phflow.io.tables.blocks import Block
from phflow.io.tables.cells.numbers import holds_numbers
from phflow.io.tables.cells.sheet import Column, Sheet
from phflow.io.tables.choices import KEYS


def _is_table(block: Block) -> bool:
    return len(block) + block.has_header > 1


class Ledger:
    def __init__(self, account: Account | None = None) -> None:
        self.account = account or Account()
        self.hidden_titles: list[str] = []
        self._read: list[Block] = []
        self._left_out: list[Block] = []
        self._aside: list[Block] = []
        self._spare: list[tuple[Block, Column]] = []

    def found(self, block: Block, kind: str) -> None:
        self._read.append(block)
        self.account.found(str(block), kind)

    def used(
        self, block: Block, source: Column | str, key: str, unit: object = "", figures: str = ""
    ) -> None:
        self.account.at(str(block)).uses.append(Use(str(source), key, str(unit), figures))

    def unused(self, block: Block, column: Column, quietly: bool = False) -> None:
        """Record an unused column. An empty one gets no warning, and no entry either if it has no heading."""
        if column.heading is not None or column.filled.any():
            self.used(block, column, NOT_USED)
            if column.filled.any() and not quietly:
                self._spare.append((block, column))

    def left_out(self, block: Block) -> None:
        """Record a block as not used, and forget what was recorded of it before."""
        self.account.entries[str(block)] = Entry(str(block))
        self._read = [other for other in self._read if other is not block]
        self._spare = [pair for pair in self._spare if pair[0] is not block]
        self._left_out.append(block)

    def set_aside(self, block: Block) -> None:
        """Record a block that the network is complete without, so that its numbers cause no error."""
        self.account.found(str(block), NOT_USED)
        self._aside.append(block)

    def hidden(self, sheet: Sheet) -> None:
        if sheet.title not in self.hidden_titles:
            self.hidden_titles.append(sheet.title)
            self.account.found(sheet.name, f"hidden, so {NOT_USED}")
            text.warn(f"{sheet.name} is hidden, so it is not used")

    @property
    def spare(self) -> list[tuple[Block, Column]]:
        """The unused columns, including those of unused blocks that are tables rather than single notes."""
        tables = filter(_is_table, self._left_out)
        return self._spare + [(block, column) for block in tables for column in block.columns]

    def warn_of_the_unused(self) -> None:
        """Warn of each unused column, sheet and table of numbers, but not of titles and notes."""
        for _, column in self._spare:
            column.place().warn(f"the {column} is not used{suggestion(column.heading or '', KEYS, 0.75)}")
        read = {block.sheet for block in self._read}
        unread = [*self._left_out, *self._aside]
        for sheet in dict.fromkeys(block.sheet for block in unread if block.sheet not in read):
            text.warn(f"{sheet.name or sheet.title} is not used")
        for block in filter(_is_table, unread):
            if block.sheet in read and any(map(holds_numbers, block.columns)):
                text.warn(f"{block} is not used")
