"""Reports on how an input file was read, for `phflow inspect` and `phflow solve`."""

from __future__ import annotations

from typing import Any

import numpy as np

from phflow._common import counted, number_text, printable, text_table
from phflow.io.account import NOT_USED, Account
from phflow.network.data import NetworkData

_MOST_USES = 40  # of one block; a table may have thousands of series
_MOST_IN_LINE = 3  # columns that a one-line account names


def reservoir_count(network: NetworkData) -> int:
    """Count the nodes that can hold a stock, in their own reservoir or in that of a commodity."""
    return len(np.unique(network.stocks.node))


def totals(network: NetworkData) -> str:
    """Return a one-line summary of a network: its size, total supply and demand, and horizon."""
    supply, varying = network.nodes.supply, len(network.nodes.profiles.get("supply", ()))
    facts = [counted(len(network.nodes), "node"), counted(len(network.edges), "edge")]
    is_plain = network.horizon is None and network.commodities is None
    for name, sign in (("supply", 1), ("demand", -1)):
        total = np.maximum(sign * supply, 0).sum()
        facts += [f"{name} {number_text(total)}"] if total or is_plain else []
    if network.commodities is not None:
        facts.append(counted(len(network.commodities), "commodity"))
        if network.horizon is None:  # over time, supplies are rates and may vary, so they have no such total
            facts[-1] += f" of {number_text(network.commodities.amounts.sum())} in all"
        varying = len({node for series in network.commodities.series.values() for node in series})
    counts = {"with a series": varying, "with an input": len(network.inputs)}
    counts["with a reservoir"] = reservoir_count(network)
    counts["closed to through traffic"] = np.sum(network.nodes.through == 0)
    facts += [f"{count:,} {what}" for what, count in counts.items() if count]
    if ends := network.question.maximum_flow:
        facts.append(printable(f"a maximum flow from {ends[0]} to {ends[1]}"))
    if network.horizon is not None:
        since = f" {network.time_unit} from {network.start}" if network.start else ""
        facts.append(f"horizon {number_text(network.horizon)}{since}")
    return ", ".join(facts)


def in_one_line(account: Account, network: NetworkData) -> str:
    """Return the network's totals, the columns that gave the costs, and the columns that were not used."""
    entries = account.entries.values()
    costs = [use.source for entry in entries for use in entry.uses if use.key.split(",")[0] == "cost"]
    left = [use.source for entry in entries for use in entry.uses if use.key == NOT_USED]
    left += [entry.place for entry in entries if entry.kind.endswith(NOT_USED)]
    parts = [totals(network)]
    for words, names in (("cost from", costs), (f"{NOT_USED}:", left)):
        more = f" and {len(names) - _MOST_IN_LINE} more" if len(names) > _MOST_IN_LINE else ""
        parts += [f"{words} {', '.join(names[:_MOST_IN_LINE])}{more}"] if names else []
    return printable("; ".join(parts))


def account_text(account: Account, network: NetworkData | None) -> str:
    """Return what became of each block and column. `network` is None if the reading ended in an error."""
    paragraphs = []
    for entry in account.entries.values():
        rows = [["", *map(printable, use)] for use in entry.uses[:_MOST_USES]]
        lines = [printable(f"{entry.place}: {entry.kind}"), *([text_table(rows, left=5)] if rows else [])]
        lines += [f"  and {len(entry.uses) - _MOST_USES} more"] if len(entry.uses) > _MOST_USES else []
        paragraphs.append("\n".join(lines))
    ending = [*map(printable, account.remarks), *([] if network is None else [f"in all: {totals(network)}"])]
    return "\n\n".join(filter(None, [*paragraphs, "\n".join(ending)]))


def account_object(account: Account) -> list[dict[str, Any]]:
    return [
        {"place": entry.place, "kind": entry.kind, "uses": [use._asdict() for use in entry.uses]}
        for entry in account.entries.values()
    ]
