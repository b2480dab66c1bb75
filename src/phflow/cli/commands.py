"""What the commands do: read, solve, write."""

from __future__ import annotations

import argparse
import os
from typing import Any

import phflow
from phflow._common import require_choice
from phflow.cli.arguments import READING, SOLVING, given_options
from phflow.cli.progress import Progress
from phflow.display.layout import can_draw
from phflow.display.plots import require_picture_format, save_picture
from phflow.display.terminal import result_text
from phflow.errors import InfeasibleError, InputError, UnboundedError
from phflow.io.files import examples
from phflow.methods.pose import pose_source
from phflow.methods.refusals import can_solve
from phflow.methods.table import ALSO_ON_THE_PAGE, COMPARED, METHODS
from phflow.network.network import Network, columns_of
from phflow.results.writing import as_object, require_result_format, summary


def _read(arguments: argparse.Namespace) -> Network:
    path = arguments.file
    if path.startswith("example:") and not os.path.exists(path):
        require_choice("example", name := path.removeprefix("example:"), examples())
        path = examples()[name]
    return phflow.read(path, **given_options(arguments, READING))


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Before a long solve rather than after it."""
    inputs = [
        path
        for path in given_options(arguments, ("file", "nodes", "series", "trips")).values()
        if os.path.exists(path)
    ]
    for option, path in given_options(arguments, ("output", "plot", "html", "export")).items():
        if not os.path.isdir(os.path.dirname(path) or "."):
            raise InputError(f"{path}: cannot write: there is no such folder")
        if os.path.exists(path) and any(os.path.samefile(path, source) for source in inputs):
            raise InputError(f"{path}: --{option} would overwrite the input")
        if option == "output":
            require_result_format(path)
        elif option == "plot":
            require_picture_format(path)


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
    if arguments.output:
        result.write(arguments.output)
    if arguments.plot:
        save_picture(result, arguments.plot)
    return (as_object(result), "") if arguments.json else (summary(result), result_text(result))


def _compare(
    arguments: argparse.Namespace, network: Network, options: dict[str, Any]
) -> tuple[dict[str, Any], str]:
    methods = list(COMPARED)
    if arguments.methods:
        methods = [name.strip() for name in arguments.methods.split(",")]
    elif arguments.html and can_draw(columns_of(network)):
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


def run_command(arguments: argparse.Namespace) -> tuple[dict[str, Any], str]:
    """The report as an object and as text."""
    _check_outputs(arguments)
    if arguments.json and getattr(arguments, "tee", None):
        raise InputError("--json prints one object and nothing else; leave out --tee")
    command = _compare if arguments.command == "compare" else _solve
    with Progress() as progress:
        network = _read(arguments)
        progress.stage = "solving"
        options = given_options(arguments, SOLVING) | {"callback": progress.callback}
        return command(arguments, network, options)
