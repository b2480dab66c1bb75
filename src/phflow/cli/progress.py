"""A line of progress during long runs."""

from __future__ import annotations

import math
import sys
import threading
import time
from typing import TYPE_CHECKING

from phflow._common import number_text

if TYPE_CHECKING:
    from phflow.methods.options import Iterate


class Progress:
    """On a terminal, and after the first second: the time so far and the latest iterate."""

    def __init__(self) -> None:
        self.stage, self._latest = "reading", ""
        self.callback = self._note if sys.stderr.isatty() else None
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)

    def _note(self, iterate: Iterate) -> None:
        gap = f", gap {iterate.gap:.1e}" if math.isfinite(iterate.gap) else ""
        self._latest = f": iteration {iterate.iteration}, cost {number_text(iterate.cost, 9)}{gap}"

    def _show(self) -> None:
        began, shown = time.perf_counter(), False
        while not self._done.wait(0.25 if shown else 1.0):
            shown = True
            print(
                f"\r{time.perf_counter() - began:4.0f} s {self.stage}{self._latest}\x1b[K",
                end="",
                file=sys.stderr,
                flush=True,
            )
        if shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def __enter__(self) -> Progress:
        if self.callback:
            self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._done.set()
        if self.callback:
            self._thread.join()
