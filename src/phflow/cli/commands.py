"""What the commands do: read, solve, write."""

from __future__ import annotations

import argparse
import contextlib
import math
import os
import shlex
from collections.abc import Collection
from typing import Any

import phflow
from phflow._common import Id, require_choice, require_replaceable
from phflow.analysis.matrices import as_transportation
from phflow.analysis.routes import asking
from phflow.cli.arguments import OF_A_MATRIX, READING, SOLVING, given_options
from phflow.display.terminal import (
    account_object,
    account_text,
    anarchy_text,
    in_one_line,
    paths_text,
    result_text,
    rows_text,
    totals,
)
from phflow.errors import InfeasibleError, InputError, UnboundedError
from phflow.io.account import NOT_USED, Account
from phflow.io.files import examples, read_into
from phflow.io.template import write_template
from phflow.methods.table import ALSO_ON_THE_PAGE, COMPARED, METHODS
from phflow.network.network import Network, network_data
from phflow.network.values import as_count, at_place
from phflow.problem import pose_source
from phflow.progress import Progress
from phflow.results import writing
from phflow.results.writing import as_object, as_records, summary
from phflow.solving.choice import can_solve

_OUTPUTS = ("output", "plot", "html", "export")
Report = tuple[dict[str, Any], str]  # what --json prints, and the text that is printed without it


def _node(network: Network, word: str) -> Id:
    """Return the node that a command-line word names; the word "7" may mean the integer id 7."""
    ids = network_data(network).nodes.ids
    return word if word in ids else next((node for node in ids if str(node) == word), word)


def _worst(statuses: Collection[str], otherwise: str) -> str:
    """Return the gravest status that keeps a command with several solves from succeeding, or `otherwise`."""
    return next((status for status in ("error", "failed", "limit") if status in statuses), otherwise)


def _sweep(arguments: argparse.Namespace, network: Network, options: dict[str, Any]) -> Report:
    """Run a sweep. Its status is "done" if every scenario was decided, even if some are infeasible."""
    from phflow.io.tables.scenarios import read_scenarios

    data = network_data(network)
    scenarios = read_scenarios(arguments.scenarios, data, arguments.decimal, arguments.encoding)
    pool = None
    if arguments.workers is not None:
        from concurrent.futures import ProcessPoolExecutor  # no other command has to wait for these imports
        from multiprocessing import get_context

        pool = ProcessPoolExecutor(as_count("workers", arguments.workers), get_context("spawn"))
    options = options | {"callback": None, "executor": pool}
    with pool or contextlib.nullcontext():
        sweep = phflow.sweep(network, scenarios, arguments.method, **options)
    if arguments.output:
        writing.write_table("scenarios", sweep._rows(), arguments.output)
    rows = as_records(sweep._rows())
    return {"status": _worst({row["status"] for row in rows}, "done"), "scenarios": rows}, repr(sweep)


def _anarchy(arguments: argparse.Namespace, network: Network, options: dict[str, Any]) -> Report:
    found = phflow.price_of_anarchy(network, arguments.method, **options)
    if arguments.output:
        writing.write_table("edges", found._edge_rows(), arguments.output)
    states = {"equilibrium": found.equilibrium, "optimum": found.optimum}
    report: dict[str, Any] = {
        "status": _worst({result.status for result in states.values()}, "optimal"),
        "price_of_anarchy": None if math.isnan(found.ratio) else found.ratio,
    }
    for (state, result), total in zip(states.items(), found._totals, strict=True):
        report[state] = summary(result) | {"total_cost": total}
    return report | {"edges": as_records(found._edge_rows())}, anarchy_text(found)


def _read(arguments: argparse.Namespace, account: Account) -> Network:
    """Read the network, and pose the question that the command asks of it."""
    path = arguments.file
    if arguments.command == "assignment":
        from phflow.io.tables.plain import read_matrix

        costs = read_matrix(path, **given_options(arguments, OF_A_MATRIX))
        with at_place(path):
            return phflow.assignment(costs, maximize=arguments.maximize)
    if path.startswith("example:") and not os.path.exists(path):
        require_choice("example", name := path.removeprefix("example:"), examples())
        path = examples()[name]
    network = read_into(account, path, **given_options(arguments, READING))
    if arguments.command == "transportation":
        with at_place(arguments.file):
            return as_transportation(network, arguments.maximize)
    if arguments.command in ("maximum-flow", "shortest-path"):
        ends = _node(network, arguments.source), _node(network, arguments.last)
        return asking(network, arguments.command.replace("-", "_"), *ends)
    return network


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Check that the output files can be written, so that a long solve is not wasted."""
    named = list(given_options(arguments, ("file", "trips", "scenarios")).values())
    named += [path for paths in given_options(arguments, ("nodes", "series")).values() for path in paths]
    inputs = [path for path in named if path and os.path.exists(path)]
    for option, path in given_options(arguments, _OUTPUTS).items():
        if not os.path.isdir(os.path.dirname(path) or "."):
            raise InputError(f"{path}: cannot write: there is no such folder")
        if os.path.exists(path) and any(os.path.samefile(path, source) for source in inputs):
            raise InputError(f"{path}: --{option} would overwrite the input")
        require_replaceable(path)
        if option == "output":
            writing.require_result_format(path, of_table=arguments.command in ("sweep", "anarchy"))
        elif option == "plot":
            from phflow.display.plots import require_picture_format

            require_picture_format(path)


def _step_or_frequency(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _plot(arguments: argparse.Namespace, subject: Any, **settings: Any) -> None:
    if arguments.plot:
        from phflow.display.plots import save_picture

        save_picture(subject, arguments.plot, **settings)


def _solve(arguments: argparse.Namespace, network: Network, options: dict[str, Any]) -> Report:
    if getattr(arguments, "export", None):
        formulation = METHODS[arguments.method].formulation if arguments.method else None
        grid = given_options(arguments, ("scheme", "elements", "step", "segments", "unmet"))
        phflow.export(phflow.build(network, formulation, **grid), arguments.export)
    try:
        if arguments.command == "quickest":
            result = phflow.quickest(network, **options)
        else:
            result = phflow.solve(network, arguments.method, **options)
    except (InfeasibleError, UnboundedError) as error:
        _plot(arguments, network, error=error)
        raise
    if getattr(arguments, "resample", None):
        result = result.resample(_step_or_frequency(arguments.resample))
    report, texts = (as_object(result), []) if arguments.json else (summary(result), [result_text(result)])
    has_paths, has_ranges = (getattr(arguments, flag, False) for flag in ("paths", "sensitivity"))
    if has_paths:
        paths = result.paths()
        report["paths"] = [path._asdict() for path in paths]
        texts.append(paths_text(paths))
    ranges = writing.sensitivity_rows(result) if has_ranges else None
    if ranges:
        report["sensitivity"] = as_records(ranges)
        texts.append(rows_text(ranges))
    if arguments.output:
        writing.write_result(result, arguments.output, ranges)
    _plot(arguments, result, kind="paths" if has_paths else None)
    return report, "\n\n".join(texts)


def _compare(arguments: argparse.Namespace, network: Network, options: dict[str, Any]) -> Report:
    from phflow.display.layout import can_draw

    methods = list(COMPARED)
    if arguments.methods:
        methods = [name.strip() for name in arguments.methods.split(",")]
    elif arguments.html and can_draw(network_data(network)):
        methods += [name for name in ALSO_ON_THE_PAGE if can_solve(METHODS[name], pose_source(network))]
    comparison = phflow.compare(network, methods, **options)
    rows = {row["method"]: row["status"] for row in comparison._rows()}
    if not comparison:
        failed = "failed" in rows.values()
        raise (phflow.SolverError if failed else InputError)("; ".join(comparison.notes.values()))
    if arguments.html:
        comparison.write_html(arguments.html)
    best = min(comparison.values(), key=lambda result: result.status == "limit")
    report = as_object(best) if arguments.json else summary(best)
    notes = {method: {"status": rows[method], "message": note} for method, note in comparison.notes.items()}
    report["methods"] = {method: notes.get(method) or summary(comparison[method]) for method in rows}
    report["status"] = _worst(rows.values(), best.status)
    return report, repr(comparison)


def _inspect(arguments: argparse.Namespace) -> Report:
    """Report how the input was read. After an error, the part that was understood helps to locate it."""
    account, network = Account(), None
    try:
        network = network_data(_read(arguments, account))
        report: dict[str, Any] = {"status": "done", "read": totals(network)}
    except InputError as error:
        report = {"status": "error", "message": str(error)}
    return report | {"blocks": account_object(account)}, account_text(account, network)


def _template(arguments: argparse.Namespace) -> Report:
    write_template(arguments.file)
    text = f"wrote {arguments.file}; fill it in, then run: phflow solve {shlex.quote(arguments.file)}"
    return {"status": "done"}, text


def _protect_input_tables(arguments: argparse.Namespace, account: Account) -> None:
    """Refuse to overwrite a table of an input folder. Which files those are is known only after reading."""
    read = {entry.place for entry in account.entries.values() if entry.kind != NOT_USED}
    for option, path in given_options(arguments, _OUTPUTS).items():
        folder, name = os.path.split(path)
        is_inside = os.path.exists(path) and os.path.samefile(folder or ".", arguments.file)
        if is_inside and any(place.startswith((f"{name} ", f"{name}:")) for place in read):
            raise InputError(f"{path}: --{option} would overwrite the input")


def run_command(arguments: argparse.Namespace) -> Report:
    """Run the command that the arguments name, and return its report."""
    if arguments.command in ("inspect", "template"):
        return _inspect(arguments) if arguments.command == "inspect" else _template(arguments)
    _check_outputs(arguments)
    if arguments.json and getattr(arguments, "tee", None):
        raise InputError("--json prints one object and nothing else; leave out --tee")
    command = {"compare": _compare, "sweep": _sweep, "anarchy": _anarchy}.get(arguments.command, _solve)
    with Progress() as progress:
        network = _read(arguments, account := Account())
        if os.path.isdir(arguments.file):
            _protect_input_tables(arguments, account)
        progress.stage = "solving"
        options = given_options(arguments, SOLVING) | {"callback": progress.callback}
        report, text = command(arguments, network, options)
    if not any(entry.uses for entry in account.entries.values()):
        return report, text  # only tables are interpreted, so only they need a line on how
    line = in_one_line(account, network_data(network))
    return report | {"read": line}, f"{text}\n\nread: {line}"
