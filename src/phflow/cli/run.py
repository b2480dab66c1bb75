"""The entry point of the command line: it runs a command, prints its report and sets the exit status."""

from __future__ import annotations

import argparse
import json
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import phflow
from phflow._common import number_text, printable
from phflow.cli.arguments import make_parser
from phflow.errors import InfeasibleError, PhflowError, UnboundedError, status_of


def _failure(error: PhflowError) -> dict[str, Any]:
    report = {"status": status_of(error), "message": str(error)}
    if isinstance(error, InfeasibleError):
        details = {name: getattr(error, name) for name in ("nodes", "shortfall", "edges", "time")}
        return report | {k: x for k, x in details.items() if x not in (None, ())}
    if isinstance(error, UnboundedError):
        return report | {"cycle": error.cycle}
    return report


def _run(arguments: argparse.Namespace) -> tuple[dict[str, Any], str]:
    """Return the command's report, as an object and as text. An error becomes a report too."""
    try:
        from phflow.cli.commands import run_command

        return run_command(arguments)
    except PhflowError as error:
        return _failure(error), ""
    except MemoryError:
        hint = "; --engine arrays needs much less" if getattr(arguments, "engine", None) == "pyomo" else ""
        return {"status": "failed", "message": f"out of memory{hint}"}, ""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line with these arguments, by default those of the process; return the exit status."""
    arguments = make_parser().parse_args(argv)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", phflow.InputWarning)
            warnings.simplefilter("always", phflow.LimitWarning)
            report, text = _run(arguments)
        notes = list(dict.fromkeys(str(warning.message) for warning in caught))
        for note in notes[:20] + ([f"and {len(notes) - 20} more"] if len(notes) > 20 else []):
            print(f"phflow: warning: {printable(note)}", file=sys.stderr)
        if "message" in report:
            print(f"phflow: {report['status']}: {printable(report['message'])}", file=sys.stderr)
        if arguments.json:
            print(json.dumps(report), flush=True)
        elif text:
            if arguments.command == "quickest":
                text = f"least horizon: {number_text(report['objective'], 7)}\n\n{text}"
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return {"optimal": 0, "locally optimal": 0, "feasible": 0, "done": 0, "error": 2}.get(report["status"], 1)
