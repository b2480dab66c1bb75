"""Run compiled solvers in a thread, so that Python can still react to the time limit and to Ctrl-C."""

from __future__ import annotations

import atexit
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from phflow.deadline import check_deadline

T = TypeVar("T")
_TICK = 0.02  # seconds between two looks at the clock
_SOLVER_THREAD = "phflow solver"


def in_background(work: Callable[[], T], stop: Callable[[], object]) -> T:
    """Run `work` in a thread and return its result. At the deadline or on Ctrl-C, call `stop` and raise."""
    results: list[T] = []
    errors: list[BaseException] = []
    done = threading.Event()

    def run() -> None:
        try:
            results.append(work())
        except BaseException as error:
            errors.append(error)
        finally:
            done.set()

    try:
        threading.Thread(target=run, name=_SOLVER_THREAD, daemon=True).start()
        while not done.wait(_TICK):
            check_deadline()
    except BaseException:
        stop()
        done.wait(5 * _TICK)  # a solver that is deep in a step ends later, by itself
        raise
    if errors:
        raise errors[0]
    return results[0]


@atexit.register
def _let_solvers_end() -> None:
    """Wait for the solver threads. One that returned while Python shuts down would abort the process."""
    for thread in threading.enumerate():
        if thread.name == _SOLVER_THREAD:
            thread.join(timeout=5)


@contextmanager
def ctrl_c_passed_on() -> Iterator[None]:
    """Raise KeyboardInterrupt after Ctrl-C, even if a Pyomo interface catches it and reports a failure."""
    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not is_usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    pressed = []

    def note(*_: object) -> None:
        pressed.append(True)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt from None
