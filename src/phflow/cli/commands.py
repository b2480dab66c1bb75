"""What the commands do: read, solve, write."""

from __future__ import annotations

import argparse
import os
import shlex
from typing import Any

import phflow
from phflow._common import require_choice, require_replaceable
from phflow.cli.arguments import READING, SOLVING, given_options
from phflow.cli.questions import read_assignment, run_anarchy, run_sweep, with_question
from phflow.display.layout import can_draw
from phflow.display.plots import require_picture_format, save_picture
from phflow.display.reading import account_object, account_text, in_one_line, totals
from phflow.display.terminal import paths_text, result_text, rows_text
from phflow.errors import InfeasibleError, InputError, UnboundedError
from phflow.io.account import NOT_USED, Account
from phflow.io.files import examples, read_into
from phflow.io.template import write_template
from phflow.methods.table import ALSO_ON_THE_PAGE, COMPARED, METHODS
from phflow.network.network import Network, network_data
from phflow.problem import pose_source
from phflow.progress import Progress
from phflow.results.writing import (
    as_object,
    as_records,
    require_result_format,
    sensitivity_rows,
    summary,
    write_result,
)
from phflow.solving.refusals import can_solve

_OUTPUTS = ("output", "plot", "html", "export")


def _read(arguments: argparse.Namespace, account: Account) -> Network:
    path = arguments.file
    if arguments.command == "assignment":
        return read_assignment(arguments)
    if path.startswith("example:") and not os.path.exists(path):
        require_choice("example", name := path.removeprefix("example:"), examples())
        path = examples()[name]
    return with_question(arguments, read_into(account, path, **given_options(arguments, READING)))


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Before a long solve rather than after it."""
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
            require_result_format(path, of_table=arguments.command in ("sweep", "anarchy"))
        elif option == "plot":
            require_picture_format(path)


def _step_or_frequency(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _solve(
    arguments: argparse.Namespace, network: Network, options: dict[str, Any]
) -> tuple[dict[str, Any], str]:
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
        if arguments.plot:
            save_picture(network, arguments.plot, error)
        raise
    if getattr(arguments, "resample", None):
        result = result.resample(_step_or_frequency(arguments.resample))
    report, texts = (as_object(result), []) if arguments.json else (summary(result), [result_text(result)])
    has_paths, has_ranges = (getattr(arguments, flag, False) for flag in ("paths", "sensitivity"))
    if has_paths:
        paths = result.paths()
        report["paths"] = [path._asdict() for path in paths]
        texts.append(paths_text(paths))
    ranges = sensitivity_rows(result) if has_ranges else None
    if ranges:
        report["sensitivity"] = as_records(ranges)
        texts.append(rows_text(ranges))
    if arguments.output:
        write_result(result, arguments.output, ranges)
    if arguments.plot:
        save_picture(result, arguments.plot, kind="paths" if has_paths else None)
    return report, "\n\n".join(texts)


def _compare(
    arguments: argparse.Namespace, network: Network, options: dict[str, Any]
) -> tuple[dict[str, Any], str]:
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
    report["status"] = next(
        (status for status in ("failed", "limit") if status in rows.values()), best.status
    )
    return report, repr(comparison)


def _inspect(arguments: argparse.Namespace) -> tuple[dict[str, Any], str]:
    """Also what was understood before an error: it shows where the reading went astray."""
    account, network = Account(), None
    try:
        network = network_data(_read(arguments, account))
        report: dict[str, Any] = {"status": "done", "read": totals(network)}
    except InputError as error:
        report = {"status": "error", "message": str(error)}
    return report | {"blocks": account_object(account)}, account_text(account, network)


def _template(arguments: argparse.Namespace) -> tuple[dict[str, Any], str]:
    write_template(arguments.file)
    return {
        "status": "done"
    }, f"wrote {arguments.file}; fill it in, then run: phflow solve {shlex.quote(arguments.file)}"


def _keep_tables(arguments: argparse.Namespace, account: Account) -> None:
    """In a folder, only the reading tells which files are the input."""
    read = {entry.place for entry in account.entries.values() if entry.kind != NOT_USED}
    for option, path in given_options(arguments, _OUTPUTS).items():
        is_inside = os.path.exists(path) and os.path.samefile(os.path.dirname(path) or ".", arguments.file)
        if is_inside and any(
            place.startswith((f"{os.path.basename(path)} ", f"{os.path.basename(path)}:")) for place in read
        ):
            raise InputError(f"{path}: --{option} would overwrite the input")


def run_command(arguments: argparse.Namespace) -> tuple[dict[str, Any], str]:
    """The report as an object and as text."""
    if arguments.command in ("inspect", "template"):
        return _inspect(arguments) if arguments.command == "inspect" else _template(arguments)
    _check_outputs(arguments)
    if arguments.json and getattr(arguments, "tee", None):
        raise InputError("--json prints one object and nothing else; leave out --tee")
    command = {"compare": _compare, "sweep": run_sweep, "anarchy": run_anarchy}.get(arguments.command, _solve)
    with Progress() as progress:
        network = _read(arguments, account := Account())
        if os.path.isdir(arguments.file):
            _keep_tables(arguments, account)
        progress.stage = "solving"
        options = given_options(arguments, SOLVING) | {"callback": progress.callback}
        report, text = command(arguments, network, options)
    if not any(entry.uses for entry in account.entries.values()):
        return report, text  # only tables leave room for a misunderstanding
    line = in_one_line(account, network_data(network))
    return report | {"read": line}, f"{text}\n\nread: {line}"
