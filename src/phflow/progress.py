"""A line of progress during long runs."""

from __future__ import annotations

import math
import sys
import threading
import time
from contextvars import ContextVar
from typing import Any

from phflow._common import number_text

_shown: ContextVar[Progress | None] = ContextVar("progress", default=None)


def show_grid(elements: int, gap: float) -> None:
    if progress := _shown.get():
        progress.grid = f" on {elements:,} elements" + f" (gap so far {gap:.1e})" * math.isfinite(gap)
        progress.latest = ""


def show_stage(text: str) -> None:
    if progress := _shown.get():
        progress.latest = f": {text}"


def show_count(what: str, number: int, total: int) -> None:
    if progress := _shown.get():
        progress.stage, progress.grid, progress.latest = f"solving {what} {number:,} of {total:,}", "", ""


def show_span(start: float, horizon: float) -> None:
    if progress := _shown.get():
        progress.stage = f"solving from time {number_text(start, 6)} of {number_text(horizon, 6)}"


class Progress:
    """On a terminal, and after the first second: the time so far, the grid and the latest iterate."""

    def __init__(self, stage: str = "reading", wanted: bool = True) -> None:
        self.stage, self.grid, self.latest = stage, "", ""
        is_terminal = getattr(sys.stderr, "isatty", bool)()
        self.callback = self._note if wanted and is_terminal and _shown.get() is None else None
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)

    def _note(self, iterate: Any) -> None:
        gap = f", gap {iterate.gap:.1e}" if math.isfinite(iterate.gap) else ""
        self.latest = f": iteration {iterate.iteration}, cost {number_text(iterate.cost, 9)}{gap}"

    def _show(self) -> None:
        began, shown = time.perf_counter(), False
        while not self._done.wait(0.25 if shown else 1.0):
            shown = True
            print(
                f"\r{time.perf_counter() - began:4.0f} s {self.stage}{self.grid}{self.latest}\x1b[K",
                end="",
                file=sys.stderr,
                flush=True,
            )
        if shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def __enter__(self) -> Progress:
        if self.callback:
            self._token = _shown.set(self)
            self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._done.set()
        if self.callback:
            _shown.reset(self._token)
            self._thread.join()
