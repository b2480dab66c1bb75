"""Types and small helpers that every layer uses."""

from __future__ import annotations

import importlib
import os
import reprlib
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from phflow.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import NDArray

# Up to here a double holds every digit that a whole number prints.
LARGEST_IN_FULL = 1e16

Array: TypeAlias = "NDArray[Any]"
Id: TypeAlias = str | int
FilePath: TypeAlias = str | os.PathLike[str]


class Labelled(Protocol):
    """A dict or a pandas Series."""

    def items(self) -> Iterable[tuple[Any, Any]]: ...


Values: TypeAlias = Iterable[float] | Labelled  # numbers in order, or by name


def suggestion(word: object, known: Iterable[object], likeness: float = 0.6) -> str:
    """Return a "did you mean" clause for the nearest known word, or "" if none is near."""
    from difflib import get_close_matches  # only errors need it

    by_text = {str(option).lower(): option for option in islice(known, 5000)}
    nearest = get_close_matches(str(word).lower(), by_text, n=1, cutoff=likeness)
    return f"; did you mean {by_text[nearest[0]]!r}?" if nearest else ""


def require_choice(what: str, value: object, choices: Iterable[str]) -> None:
    options = list(choices)
    if value not in options:
        hint = suggestion(value, options)
        raise InputError(f"unknown {what} {brief(value)} (known: {', '.join(options)}){hint}")


def listing(items: Sequence[object], most: int = 8) -> str:
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def first_where(mask: Array) -> int | None:
    """Return the index of the first true entry, or None if there is none."""
    return int(mask.argmax()) if mask.any() else None


def counted(count: int, thing: str) -> str:
    plural = f"{thing[:-1]}ies" if thing.endswith("ty") else f"{thing}s"
    return f"{count:,} {thing if count == 1 else plural}"


def brief(value: object) -> str:
    """Return a repr that is short enough for a message."""
    shortener = reprlib.Repr()
    shortener.maxstring = shortener.maxother = 60
    return shortener.repr(value)


def number_text(value: float, digits: int = 10) -> str:
    """Format a number with `digits` significant digits, but print large whole numbers in full."""
    if 10 ** (digits - 1) <= abs(value) < LARGEST_IN_FULL:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def outside_phflow() -> int:
    """Return the stacklevel at which a warning points to the user's own line."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("phflow."):
        level, frame = level + 1, frame.f_back
    return level


def optional_module(name: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.split(".")[0]
        raise InputError(
            f"{purpose} needs {package}: pip install {package}, or install phflow[{extra}]"
        ) from None


def require_replaceable(path: FilePath) -> None:
    """Refuse to replace a read-only or special file, which the operating system would allow."""
    if not os.path.exists(path):
        return
    if not os.path.isfile(path):
        raise InputError(f"{path}: cannot write: it is not a regular file")
    if not os.stat(path).st_mode & 0o222 or not os.access(path, os.W_OK):
        raise InputError(f"{path}: cannot write: the file is read-only; choose another name")


@contextmanager
def atomic_path(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path to write to. It replaces `path` only if the writing succeeds."""
    import tempfile

    try:
        target = Path(os.path.realpath(path))
        require_replaceable(path)
        with tempfile.TemporaryDirectory(prefix=".phflow-", dir=target.parent) as folder:
            draft = Path(folder, Path(path).name)
            yield draft
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror or error}") from None


def printable(text: object) -> str:
    """Escape the control characters in a text, so that an id cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(text))


def text_table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Format aligned columns: the first `left` flush left, the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    padded = (
        [
            cell.ljust(width) if k < left else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        for row in rows
    )
    return "\n".join("  ".join(row).rstrip() for row in padded)
