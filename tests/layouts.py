"""A random network in a random shape, locale and set of headings. Reading must give it back, or fail.

The suite runs a few hundred seeds; `python tests/layouts.py 5000` runs more, and counts the refusals.
"""

import csv
import random
import sys
import tempfile
import warnings
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import openpyxl
import pandas as pd

import phflow

NAMES = [
    ["Ashby", "Bergen", "Cork", "Dover", "Essen", "Faro", "Gent", "Hull", "Izmir", "Jena", "Kiel", "Lyon"],
    [
        "Köln",
        "São Paulo",
        "St. Ives",
        "Århus",
        "Le Mans",
        "Zürich",
        "A Coruña",
        "Lille, Nord",
        "O'Hare",
        "007",
    ],
    list("ABCDEFGHJKLN"),
    [f"N{k}" for k in range(1, 13)],
    [str(k) for k in range(1, 13)],
    [str(k) for k in range(101, 999, 37)],
]
# The last of each list is no heading that phflow knows.
WORDS = {
    "ends": [
        *[("from", "to"), ("Source", "Target"), ("Origin", "Destination"), ("start_node", "end_node")],
        *[
            ("From node i", "To node j"),
            ("ORIGIN ID", "DEST ID"),
            ("Von", "Nach"),
            ("i", "j"),
            ("Hence", "Thither"),
        ],
    ],
    "cost": [
        "cost",
        "Unit cost",
        "Cost (€/t)",
        "shipping_cost",
        "c_ij",
        "Cost per ton",
        "Diesel cost",
        "EUR per t",
    ],
    "capacity": [
        "capacity",
        "Max flow",
        "Capacity (t)",
        "UpperBound",
        "u_ij",
        "Capacities",
        "Truck capacity",
    ],
    "node": ["node", "ID", "Name", "Location", "City", "node_id", None, "Whereabouts"],
    "supply": [
        "Supply",
        "Capacity",
        "Available",
        "Production",
        "Supply (t)",
        "Total supply",
        "Output:",
        "Harvest",
    ],
    "demand": [
        "Demand",
        "Requirement",
        "Orders",
        "demand_t",
        "Total demand",
        "Need",
        "Weekly demand",
        "Appetite",
    ],
    "signed": ["supply", "b", "Net flow", "Supply/Demand", "Quantity", "Imbalance", "balance", "Spring"],
    "unsigned": ["Quantity", "Amount", "Qty (t)", "Units", "Tonnage"],
    "plan": ["Shipments", "Decision variables", "Flows", "Plan", None, "What we did"],
    "costs": ["Costs", "Unit cost", "Shipping costs (€/t)", "cost per unit", None, "Figures"],
}
# The delimiter, the decimal mark, the mark that groups thousands, and the encoding.
LOCALES = [
    *[
        (",", ".", "", "utf-8"),
        (",", ".", ",", "utf-8-sig"),
        (";", ",", ".", "cp1252"),
        (";", ",", "", "utf-8"),
    ],
    *[
        ("\t", ",", " ", "utf-16"),
        (";", ".", "'", "utf-8"),
        ("\t", ".", "", "utf-8"),
        (",", ",", ".", "utf-8"),
    ],
]


@dataclass
class Truth:
    stages: list  # of names: suppliers, perhaps hubs, customers
    supply: dict
    edges: dict  # (tail, head) -> (cost, capacity or None)


def random_truth(draw):
    names = draw.choice(NAMES)
    names = list(names) if draw.random() < 0.5 else draw.sample(names, len(names))
    sizes = [draw.randint(2, 3), *[draw.randint(2, 3)] * draw.randint(0, 1), draw.randint(2, 4)]
    stages = [[names.pop(0) for _ in range(size)] for size in sizes]
    scale, step = draw.choice([1, 5, 250]), draw.choice([1, 1, 0.5, 0.01])
    supply = dict.fromkeys((name for stage in stages for name in stage), 0)
    for a in stages[0]:
        for b in stages[-1]:
            amount = scale * draw.randint(1, 30)
            supply[a], supply[b] = supply[a] + amount, supply[b] - amount
    supply[stages[0][0]] += draw.choice([0, 0, 7 * scale])
    is_limited, edges = draw.random() < 0.4, {}
    for tails, heads in pairwise(stages):
        for k, a in enumerate(tails):
            for j, b in enumerate(heads):
                if not (k and j) or draw.random() < 0.85:
                    capacity = scale * draw.randint(20, 90) if is_limited and draw.random() < 0.7 else None
                    edges[a, b] = round(step * draw.randint(1, round(40 / step)), 2), capacity
    return Truth(stages, supply, edges)


class Author:
    """Writes a network as named tables, which are lists of rows."""

    def __init__(self, draw, truth):
        self.draw, self.truth = draw, truth
        self.suppliers, self.customers = truth.stages[0], truth.stages[-1]
        self.has_capacities = any(capacity for _, capacity in truth.edges.values())

    def word(self, kind):
        return self.draw.choice(WORDS[kind][:-1] if self.draw.random() < 0.93 else WORDS[kind][-1:])

    def often(self, share):
        return self.draw.random() < share

    def as_list(self, header, rows, labels):
        """With what people add to a list. Its first `labels` columns are names."""
        draw, rows = self.draw, [list(row) for row in rows]
        if self.often(0.2):
            sums = [
                sum(x for x in column if not isinstance(x, str | None)) for column in zip(*rows, strict=True)
            ]
            rows.append(
                [draw.choice(["Total", "SUM", "Grand total"]), *[None] * (labels - 1), *sums[labels:]]
            )
        if self.often(0.15):
            rows.insert(
                0,
                [None] * labels
                + [
                    draw.choice(["t", "[t]", "units"]) if "ost" not in str(h) else "€/t"
                    for h in header[labels:]
                ],
            )
        rows.insert(0, list(header))
        for heading, cells in (("Remarks", ["new", "see map", None, None]), ("Updated", [2024, 2025])):
            if self.often(0.15):
                rows = [
                    [*row, heading if k == 0 else draw.choice(cells) if row[0] else None]
                    for k, row in enumerate(rows)
                ]
        if self.often(0.15):
            place = draw.randint(1, len(header) - 1)
            rows = [[*row[:place], None, *row[place:]] for row in rows]
        if self.often(0.1):
            rows.insert(draw.randint(1, len(rows) - 1), [])
        return rows

    def edge_list(self, with_amounts=False):
        header = [*self.word("ends"), self.word("cost"), *[self.word("capacity")] * self.has_capacities]
        unlimited = self.draw.choice([None, None, "inf", "-", "∞"])
        rows = [
            [*ends, cost, *[capacity or unlimited] * self.has_capacities]
            for ends, (cost, capacity) in self.truth.edges.items()
        ]
        if with_amounts:
            header += ["Supply", "Demand"]
            rows = [
                [*row, max(self.truth.supply[row[0]], 0), max(-self.truth.supply[row[1]], 0)] for row in rows
            ]
        self.draw.shuffle(rows)
        return self.as_list(header, rows, 2)

    def node_list(self):
        draw, supply, node = self.draw, self.truth.supply, self.word("node")
        form = draw.choice(["signed", "signed", "reversed", "two columns", "typed", "unsigned"])
        if form == "two columns":
            empty = draw.choice([0, None])
            rows = [[v, max(x, 0) or empty, max(-x, 0) or empty] for v, x in supply.items()]
            return self.as_list([node, self.word("supply"), self.word("demand")], rows, 1)
        if form == "typed":
            kinds = draw.choice([("supply", "transshipment", "demand"), ("Plant", "Hub", "Customer")])
            rows = [[v, kinds[(x <= 0) + (x < 0)], abs(x)] for v, x in supply.items()]
            return self.as_list([node, "Type", self.word("unsigned")], rows, 2)
        heading, sign = {
            "signed": (self.word("signed"), 1),
            "reversed": (draw.choice(["demand", "Net flow", "Supply/Demand", "Imbalance"]), -1),
            "unsigned": (self.word("unsigned"), None),
        }[form]
        return self.as_list(
            [node, heading], [[v, sign * x if sign else abs(x)] for v, x in supply.items()], 1
        )

    def vector(self, side):
        names = self.suppliers if side == "supply" else self.customers
        amounts = [abs(self.truth.supply[name]) for name in names]
        form = self.draw.choice(["down", "down", "across", "neutral", "titled"])
        if form == "across":
            return [[self.word("node"), *names], [self.word(side), *amounts]]
        rows = list(zip(names, amounts, strict=True))
        if form == "titled":
            return [[side.title()], *map(list, rows)]
        if form == "neutral":
            return [[side.title()], *self.as_list([self.word("node"), self.word("unsigned")], rows, 1)]
        return self.as_list([self.word("node"), self.word(side)], rows, 1)

    def matrix(self, stage, cell, title, with_margins, is_turned, with_sums=False):
        tails, heads = self.truth.stages[stage : stage + 2]
        rows = [
            [self.draw.choice([None, None, "Node"]), *heads],
            *([a, *(cell(a, b) for b in heads)] for a in tails),
        ]
        if with_sums:
            rows = [
                [*row, sum(row[1:]) if k else "Shipped", "<=" if k else None] for k, row in enumerate(rows)
            ]
            rows.append(
                ["Received", *(sum(row[j + 1] for row in rows[1:]) for j in range(len(heads))), None, None]
            )
        if with_margins and stage == 0:
            gap = [None] * (self.often(0.15) and not with_sums)
            margin = [self.word("supply"), *(self.truth.supply[a] for a in tails), None]
            rows = [[*row, *gap, x] for row, x in zip(rows, margin, strict=False)]
        if with_margins and heads is self.customers:
            demands = [-self.truth.supply[b] for b in heads]
            rest = [None] * (len(rows[0]) - len(heads) - 1)
            rows.append(
                [
                    self.word("demand"),
                    *demands,
                    *rest[:-1],
                    *[self.draw.choice([None, sum(demands)])] * bool(rest and stage == 0),
                ]
            )
        width = max(map(len, rows))
        rows = [row + [None] * (width - len(row)) for row in rows]
        return [[title]] * bool(title) + (
            [list(row) for row in zip(*rows, strict=True)] if is_turned else rows
        )

    def matrices(self, with_margins):
        edges, closed, tables = self.truth.edges, self.draw.choice([None, "-", "x", "n/a"]), {}
        has_plan, is_turned = self.often(0.25), self.often(0.3)
        on_plan = has_plan and self.often(0.5)
        for k in range(len(self.truth.stages) - 1):
            costs = lambda a, b: edges.get((a, b), [closed])[0]  # noqa: E731
            tables[f"cost_{k + 1}"] = self.matrix(
                k, costs, self.word("costs"), with_margins and not on_plan, is_turned
            )
            if self.has_capacities:
                limits = lambda a, b: edges.get((a, b), [0, 0])[1]  # noqa: E731
                tables[f"capacity_{k + 1}"] = self.matrix(k, limits, "Route capacities", False, is_turned)
            if has_plan:
                most = self.draw.choice([0, 50])
                amounts = lambda a, b, most=most: self.draw.randint(0, most)  # noqa: E731
                with_sums = (
                    self.often(0.6)
                    and self.truth.supply[self.suppliers[0]]
                    and not sum(self.truth.supply.values())
                )
                tables[f"plan_{k + 1}"] = self.matrix(
                    k, amounts, self.word("plan"), with_margins and on_plan, is_turned, with_sums
                )
        return tables

    def tables(self):
        edges = self.draw.choice(["list", "matrix"])
        amounts = self.draw.choice(["nodes", "apart", "with the edges"])
        if edges == "list":
            tables = {
                self.draw.choice(["edges", "routes", "data"]): self.edge_list(amounts == "with the edges")
            }
        else:
            tables = self.matrices(amounts == "with the edges")
        if amounts == "nodes":
            tables[self.draw.choice(["nodes", "places"])] = self.node_list()
        elif amounts == "apart":
            names = self.draw.choice([("supply", "demand"), ("plants", "shops"), ("one", "two")])
            tables |= {names[0]: self.vector("supply"), names[1]: self.vector("demand")}
        return dict(self.draw.sample(list(tables.items()), len(tables)))


def on_one_sheet(draw, tables):
    """One below the other, or side by side."""
    rows = [["Distribution, second quarter"], []] * (draw.random() < 0.3)
    if draw.random() < 0.6:
        for table in tables.values():
            indent = [None] * draw.choice([0, 0, 1])
            rows += [indent + row for row in table] + [[]] * draw.randint(1, 2)
        return rows
    height = max(map(len, tables.values()))
    beside = [[] for _ in range(height)]
    for table in tables.values():
        width = max(map(len, table)) + 1
        for row, cells in zip(beside, table + [[]] * height, strict=False):
            row += cells + [None] * (width - len(cells))
    return rows + beside


def write_csv(path, rows, locale):
    delimiter, mark, group, encoding = locale

    def typed(cell):
        if not isinstance(cell, int | float):
            return cell
        digits = f"{round(cell, 2):,}".removesuffix(".0")
        return digits.translate({ord(","): group, ord("."): mark})

    width = max(map(len, rows))
    with path.open("w", newline="", encoding=encoding, errors="replace") as stream:
        padded = ([typed(cell) for cell in row] + [None] * (width - len(row)) for row in rows)
        csv.writer(stream, delimiter=delimiter).writerows(
            [str(x).replace("∞", "inf") if x is not None else x for x in row] for row in padded
        )
    return path


def write_workbook(path, tables):
    book = openpyxl.Workbook()
    for title, rows in tables.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([int(x) if isinstance(x, str) and x.isdecimal() and x[0] != "0" else x for x in row])
    book.save(path)
    return path


def as_frame(rows):
    header = [x or f"Unnamed: {k}" for k, x in enumerate(rows[0])]
    return pd.DataFrame([row + [None] * (len(header) - len(row)) for row in rows[1:]], columns=header)


def lay_out(seed, folder):
    """The truth, and a function that reads what was written."""
    draw = random.Random(seed)
    truth = random_truth(draw)
    tables, locale = Author(draw, truth).tables(), draw.choice(LOCALES)
    form = draw.choice(["folder", "workbook", "sheet", "one file", "frames"])
    nodes = [
        name
        for name in tables
        if not name.startswith(("edges", "routes", "data", "cost", "capacity", "plan_"))
    ]
    if (
        form == "frames"
        and len(tables) == len(nodes) + 1
        and all(len(rows[0]) > 1 for rows in tables.values())
    ):
        frames = {name: as_frame(rows) for name, rows in tables.items()}
        (edges,) = tables.keys() - set(nodes)
        return truth, lambda: phflow.from_frames(frames[edges], [frames[name] for name in nodes] or None)
    if form in ("folder", "frames"):
        for name, rows in tables.items():
            write_csv(folder / f"{name}.csv", rows, locale)
        path = folder
    elif form == "one file":
        path = write_csv(folder / "model.csv", on_one_sheet(draw, tables), locale)
    else:
        path = write_workbook(
            folder / "model.xlsx", tables if form == "workbook" else {"Sheet1": on_one_sheet(draw, tables)}
        )
    return truth, lambda: phflow.read(path)


def verdict(seed, folder):
    """ "same", or the refusal. Another network fails the assertion."""
    truth, read = lay_out(seed, folder)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", phflow.InputWarning)
            network = read()
    except phflow.InputError as error:
        return str(error).replace(str(folder), "")
    edges = [
        ((e.tail, e.head), (e.cost, None if e.capacity == float("inf") else e.capacity))
        for e in network.edges.itertuples()
    ]
    assert network.nodes.supply.to_dict() == truth.supply, f"seed {seed}"
    assert sorted(edges, key=lambda edge: edge[0]) == sorted(truth.edges.items()), f"seed {seed}"
    return "same"


if __name__ == "__main__":
    counts = Counter()
    first, last = ([0, *map(int, sys.argv[1:])])[-2:]
    for seed in range(first, last):
        with tempfile.TemporaryDirectory() as scratch:
            counts["same" if verdict(seed, Path(scratch)) == "same" else "refused"] += 1
    print(dict(counts))
