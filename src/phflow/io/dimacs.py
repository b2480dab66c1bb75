"""The DIMACS format: `p min NODES ARCS`, `n ID SUPPLY`, `a TAIL HEAD LOWER CAPACITY COST`.

A maximum flow is `p max NODES ARCS`, `n ID s`, `n ID t`, `a TAIL HEAD CAPACITY`.
"""

from __future__ import annotations

import json
import math
import re
from array import array
from collections.abc import Sequence
from typing import Any

import numpy as np

from phflow._common import Array, brief
from phflow.errors import InputError
from phflow.io import text
from phflow.io.json_format import plain
from phflow.network.network import Network
from phflow.network.question import Question
from phflow.network.records import Row
from phflow.network.values import as_mapping, at_place
from phflow.tolerances import LARGEST

_FIELDS = {
    "min": {"n": ("node", "supply"), "a": ("tail", "head", "lower bound", "capacity", "cost")},
    "max": {"n": ("node", "s or t"), "a": ("tail", "head", "capacity")},
}
_ENDS = {"s": 1, "t": -1}  # they are read as supplies
_BATCH = 100_000
_MOST_UNNAMED = 100_000  # nodes that only the problem line claims; more would let a few bytes fill the memory
_LABELS = "c phflow "  # a comment with what DIMACS has no field for: names, ids, fixed costs and so on
_OF_NODES, _OF_ARCS = ("position", "input", "throughput"), ("fixed_cost", "integer", "two_way")
_LABEL_KEYS = ("name", "question", "node", "arc", "id", *_OF_NODES, *_OF_ARCS)


def looks_like(content: str) -> bool:
    problem = re.search(r"^[ \t]*p[ \t]+[a-z]+[ \t]+\S+[ \t]+\d", content, re.MULTILINE | re.IGNORECASE)
    return bool(problem or re.match(r"\s*(c( [^,;\t\n]*)?\n|[an] +\d+ +-?\d|p +(min|max))", content))


class _Lines:
    """The numbers of all node lines or of all arc lines. They are converted in batches, for speed."""

    def __init__(self, fields: tuple[str, ...]) -> None:
        self.fields = fields
        self.line_numbers = array("q")
        self._waiting: list[str] = []
        self._done = [np.empty((0, len(self.fields)))]

    def add(self, number: int, line: str) -> None:
        self.line_numbers.append(number)
        self._waiting.append(line[1:] or "-")
        if len(self._waiting) == _BATCH:
            self._convert()

    def _convert(self) -> None:
        try:
            values = np.loadtxt(self._waiting, ndmin=2, comments=None)
            is_complete = values.shape == (len(self._waiting), len(self.fields))
            sound = is_complete and np.all(np.abs(values) <= LARGEST)
        except ValueError:
            sound = False
        if not sound:  # go through the lines one by one, to name the fault
            numbers = self.line_numbers[-len(self._waiting) :]
            values = np.array([self._parse(*pair) for pair in zip(numbers, self._waiting, strict=True)])
        self._done.append(values)
        self._waiting = []

    def _parse(self, number: int, line: str) -> list[float]:
        words = re.split(r"\s(?:c\s|#)", line)[0].split()
        with at_place(f"line {number}"):
            if len(words) != len(self.fields):
                raise InputError(
                    f"expected {len(self.fields)} numbers ({', '.join(self.fields)}), found {len(words)}"
                )
            unlimited = {"capacity": math.inf, "lower bound": -math.inf}
            return [
                text.plain_number(name, w, infinity=unlimited.get(name))
                for name, w in zip(self.fields, words, strict=True)
            ]

    def columns(self) -> Array:
        if self._waiting:
            self._convert()
        return np.concatenate(self._done).T

    def node_rows(self, ids: Array, count: int) -> Array:
        if (is_unknown := (ids < 1) | (ids > count) | (ids != np.rint(ids))).any():
            k = is_unknown.argmax()
            raise InputError(
                f"line {self.line_numbers[k]}: unknown node {ids[k]:.15g}; the nodes are 1 to {count}"
            )
        return ids.astype(int) - 1


def _problem_line(number: int, line: str) -> tuple[int, str, int, int]:
    """Return the number of the problem line, its goal ("min" or "max"), and its numbers of nodes and arcs."""
    words = line.split()
    if len(words) != 4 or words[1].lower() not in _FIELDS:
        raise InputError(f"expected 'p min NODES ARCS' or 'p max NODES ARCS', found {brief(line)}")
    nodes = text.whole_number("the number of nodes", words[2])
    arcs = text.whole_number("the number of arcs", words[3])
    text.require_within_limits(nodes, arcs)
    return number, words[1].lower(), nodes, arcs


def _as_supply(number: int, line: str, problem_line: int) -> str:
    """Rewrite a maximum flow's line 'n NODE s' or 'n NODE t' as a supply of 1 or -1."""
    words = re.split(r"\s(?:c\s|#)", line)[0].split()
    if len(words) == 3 and words[2].lstrip("-").isdigit():
        raise InputError(
            f"line {problem_line}: expected 'p min NODES ARCS', since line {number} gives a supply"
        )
    if len(words) != 3 or words[2].lower() not in _ENDS:
        raise InputError(f"line {number}: expected 'n NODE s' or 'n NODE t', found {brief(line)}")
    return f"n {words[1]} {_ENDS[words[2].lower()]}"


def parse(content: str) -> Network:
    lines: dict[str, _Lines] = {}
    problem: tuple[int, str, int, int] | None = None
    labels = []
    for number, line in text.numbered_lines(content):
        kind = line[0].lower()
        if kind in lines and problem:
            is_terminal = kind == "n" and problem[1] == "max"
            lines[kind].add(number, _as_supply(number, line, problem[0]) if is_terminal else line)
        elif line.startswith(_LABELS + "{"):
            labels.append((number, line.removeprefix(_LABELS)))
        elif kind == "p" and not problem:
            with at_place(f"line {number}"):
                problem = _problem_line(number, line)
            lines = {letter: _Lines(fields) for letter, fields in _FIELDS[problem[1]].items()}
        elif kind == "p":
            raise InputError(f"line {number}: a second problem line")
        elif kind in "na":
            raise InputError(f"line {number}: data before the line 'p min NODES ARCS'")
        elif kind not in "c#":
            raise InputError(f"line {number}: not a DIMACS line: {brief(line)}")
    if not problem:
        raise InputError("there is no line 'p min NODES ARCS'")
    network = _numbered_network(problem, lines["n"], lines["a"], len(labels))
    return _relabelled(network, labels) if labels else network


def _numbered_network(
    problem: tuple[int, str, int, int], nodes: _Lines, arcs: _Lines, labelled: int
) -> Network:
    """Return the network that the node and arc lines give. `labelled` counts phflow's own comment lines."""
    network, (problem_line, goal, count, declared) = Network(), problem
    ids, supplies = nodes.columns()
    tail, head, *data = arcs.columns()
    lower, capacity, cost = data if goal == "min" else (0 * tail, data[0], 0 * tail)
    if len(tail) != declared:
        cut = "; is it truncated?" if len(tail) < declared else ""
        raise InputError(f"line {problem_line} declares {declared} arcs, but the file has {len(tail)}{cut}")
    rows = nodes.node_rows(ids, count)
    if len(repeats := np.setdiff1d(np.arange(len(rows)), np.unique(rows, return_index=True)[1])):
        fault = "duplicate supply for" if goal == "min" else "a second line for"
        raise InputError(f"line {nodes.line_numbers[repeats[0]]}: {fault} node {rows[repeats[0]] + 1}")
    ends = {"tail": arcs.node_rows(tail, count), "head": arcs.node_rows(head, count)}
    node_ids: Sequence[int] = range(1, count + 1)
    if count > _MOST_UNNAMED + labelled + len(rows) + 2 * len(tail):
        named = np.unique(np.concatenate([rows, *ends.values()]))
        text.warn(
            f"line {problem_line} declares {count:,} nodes, but only {len(named):,} have a supply or an arc; "
            "the others are left out"
        )
        node_ids, rows = (named + 1).tolist(), np.searchsorted(named, rows)
        ends = {key: np.searchsorted(named, end) for key, end in ends.items()}
    supply = np.zeros(len(node_ids))
    if goal == "min":
        supply[rows] = supplies
    elif sorted(supplies) == [-1, 1]:
        source, sink = rows[supplies.argmax()], rows[supplies.argmin()]
        network._question = Question(maximum_flow=(node_ids[source], node_ids[sink]))
    else:
        raise InputError(f"line {problem_line}: a maximum flow needs one line 'n NODE s' and one 'n NODE t'")
    # ZIB writes a negative capacity for "none", and LEMON one below the lower bound.
    unlimited = capacity < lower
    if (is_doubtful := unlimited & (capacity >= 0)).any():
        line = arcs.line_numbers[is_doubtful.argmax()]
        text.warn(f"line {line}: a capacity below the lower bound is read as none, as in LEMON")
    columns = {"lower": lower, "capacity": np.where(unlimited, np.inf, capacity), "cost": cost}
    network._edited().store.fill(node_ids, {"supply": supply}, ends | columns)
    return network


def _relabelled(numbered: Network, labels: list[tuple[int, str]]) -> Network:
    """Return the network with the ids and the further data that phflow's own comment lines give."""
    store, name, question = numbered._assembly.store, "", numbered._question
    nodes = {node["id"]: node for node in store.node_records()}
    edges = dict(enumerate(store.edge_records(), start=1))
    for number, line in labels:
        with at_place(f"line {number}"):
            try:
                label = as_mapping("label", json.loads(line), _LABEL_KEYS)
                name = label.pop("name", name)
                question = Question.parse(label.pop("question")) if "question" in label else question
                for key, described in (("node", nodes), ("arc", edges)):
                    if key in label:
                        described[label.pop(key)].update(label)
            except (KeyError, RecursionError, TypeError, ValueError) as error:
                raise InputError(f"this phflow comment is damaged ({error})") from None
    network = Network(name)
    store, network._question = network._edited().store, question
    for node in nodes.values():
        store.add_node(node["id"], node)
    for edge in edges.values():
        store.add_edge(nodes[edge["from"]]["id"], nodes[edge["to"]]["id"], edge.get("id"), edge)
    return network


def exact_text(value: float) -> str:
    """Format a number without loss, and a whole one without a decimal point."""
    return str(int(value)) if value.is_integer() and abs(value) < 2**63 else repr(value)


def dump(network: Network) -> str:
    data, assembly, store = network._network_data, network._assembly, network._assembly.store
    nodes, edges = data.nodes, data.edges
    unsupported = {
        "a horizon": data.horizon is not None,
        "parts or ports": bool(assembly.copies or assembly.ports or assembly.joins),
        "a gain": not edges.lossless,
        "trips or commodities": bool(network._demand),
        "a node that is closed to through traffic": not nodes.through.all(),
        "a design volume": np.isfinite(edges.design_volume).any(),
        "a nonlinear cost": any(rows.coefficient.any() or rows.function for rows in (edges, data.controls))
        or bool(edges.piecewise),
    }
    if feature := next((feature for feature, present in unsupported.items() if present), None):
        raise InputError(f"DIMACS cannot hold {feature}; write a .json file")
    if edges.is_discrete or len(data.controls) or edges.two_way.any():
        text.warn(
            "two-way edges, fixed costs, integer flows and inputs stand in comments, which only phflow reads"
        )
    question, is_limited = network._question.record(), np.isfinite(nodes.throughput)
    ends = data.question.maximum_flow
    is_max = ends is not None and not (edges.cost.any() or edges.lower.any() or nodes.supply.any())
    if is_limited.any() or (question and not is_max):
        text.warn("throughputs and what is asked of the network stand in comments, which only phflow reads")
    inputs = {k: plain(record, "") for k, record in store.control_records("input").items()}
    labels: list[dict[str, Any]] = [{"name": network.name}] if network.name else []
    for k, (node, x, y) in enumerate(zip(nodes.ids, nodes.x.tolist(), nodes.y.tolist(), strict=True)):
        label = ({} if node == k + 1 else {"id": node}) | ({} if math.isnan(x) else {"position": [x, y]})
        label |= inputs.get(k, {}) | ({"throughput": float(nodes.throughput[k])} if is_limited[k] else {})
        labels += [{"node": k + 1} | label] if label else []
    of_arcs: dict[int, Row] = {k: {"id": edge} for k, edge in store.explicit_edge_ids().items()}
    for k in np.flatnonzero(edges.fixed_cost).tolist():
        of_arcs.setdefault(k, {})["fixed_cost"] = float(edges.fixed_cost[k])
    for key, flags in (("integer", edges.lot), ("two_way", edges.two_way)):
        for k in np.flatnonzero(flags).tolist():
            of_arcs.setdefault(k, {})[key] = True
    labels += [{"arc": k + 1} | label for k, label in sorted(of_arcs.items())]
    labels += [{"question": question}] if question and (labels or not is_max) else []
    lines = [_LABELS + json.dumps(label) for label in labels]
    lines.append(f"p {'max' if is_max else 'min'} {len(nodes)} {len(edges)}")
    if ends and is_max:
        lines += [f"n {nodes.ids.index(node) + 1} {end}" for node, end in zip(ends, _ENDS, strict=True)]
    lines += [f"n {k + 1} {exact_text(float(nodes.supply[k]))}" for k in np.flatnonzero(nodes.supply)]
    # An unlimited capacity is written as negative and below the lower bound, for both ZIB and LEMON.
    unlimited = np.where(np.isinf(edges.lower), np.inf, np.minimum(2 * edges.lower, 0) - 1)
    capacity = np.where(np.isinf(edges.capacity), unlimited, edges.capacity)
    fields = [edges.tail + 1.0, edges.head + 1.0]
    fields += [capacity] if is_max else [edges.lower, capacity, edges.cost]
    arcs = zip(*(column.tolist() for column in fields), strict=True)
    lines += ["a " + " ".join(map(exact_text, arc)) for arc in arcs]
    return "\n".join(lines) + "\n"
