"""Time limits and Ctrl-C.

A method looks at its `Deadline` between steps, and hands it to its solver. Work that cannot look,
such as Pyomo building a large model, is broken off by `enforced`. Compiled code notices neither that
nor Ctrl-C, so it runs `in_background` while Python waits.
"""

from __future__ import annotations

import atexit
import ctypes
import logging
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from phflow.solvers.program import NoSolution

T = TypeVar("T")
_TICK = 0.02  # seconds between two looks at the clock
_SOLVER_THREAD = "phflow solver"
_in_force: ContextVar[Deadline] = ContextVar("deadline")


class Deadline:
    def __init__(self, seconds: float = math.inf) -> None:
        self.began = time.perf_counter()
        self._end = self.began + seconds
        self.allowance = max(1.0, seconds / 5)  # by which a call may overrun, all told
        self.grace = self.allowance / 5  # the part of it in which a method may end by itself

    @property
    def left(self) -> float:
        return max(self._end - time.perf_counter(), 0.0)

    @property
    def passed(self) -> bool:
        return self.left == 0

    def spare_an_answer(self) -> None:
        """A solver may hold a good answer when time is up. That is worth more of the allowance."""
        self.grace = 0.6 * self.allowance

    def reserve(self, seconds: float) -> None:
        """End earlier, to leave time for what must follow. The allowance covers some of that."""
        if self._end < math.inf:
            self._end -= min(max(seconds - self.allowance / 10, 0), self.left / 2)

    def overtime(self) -> Deadline:
        """For a last resort, once this deadline has passed."""
        later = Deadline(self.left + self.allowance / 2)
        later.grace = self.allowance / 10
        return later


class Overdue(NoSolution):
    """Raised into work that has overrun its deadline. Whoever holds an earlier answer may catch it."""

    def __init__(self) -> None:
        super().__init__("limit", "", "the time limit")


def time_left() -> float:
    """Until Overdue would be raised."""
    deadline = _in_force.get(None)
    return math.inf if deadline is None else deadline.left + deadline.grace


def _raise_in(thread: int, error: type[Exception]) -> None:
    """The thread raises it at its next statement, as it would on Ctrl-C."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(error))


def _is_importing(thread: int) -> bool:
    frame = sys._current_frames().get(thread)
    while frame is not None and "importlib._bootstrap" not in frame.f_code.co_filename:
        frame = frame.f_back
    return frame is not None


class _Watchdog(threading.Thread):
    def __init__(self, deadline: Deadline) -> None:
        super().__init__(name="phflow time limit", daemon=True)
        self.deadline, self.watched = deadline, threading.get_ident()
        self.dismissed, self.barking = threading.Event(), threading.Lock()
        self.was_ignored, self.usual_hook = False, sys.unraisablehook
        self.has_barked, self.quiet_for = False, min(deadline.left, threading.TIMEOUT_MAX)

    def run(self) -> None:
        self.dismissed.wait(self.quiet_for)
        overdue, clocks = 0.0, (time.monotonic(), time.process_time())
        while not self.dismissed.wait(_TICK):
            before, clocks = clocks, (time.monotonic(), time.process_time())
            # Half a library is of no use to anyone, and a busy machine is not the method's fault.
            if not _is_importing(self.watched):
                overdue += min(now - then for now, then in zip(clocks, before, strict=True))
            if overdue >= self.deadline.grace or self.was_ignored:
                overdue, self.was_ignored = 0.0, False  # it comes again, in case some library swallows it
                with self.barking:
                    if not self.dismissed.is_set():
                        self.has_barked, sys.unraisablehook = True, self.note_ignored
                        _raise_in(self.watched, Overdue)

    def note_ignored(self, ignored: Any) -> None:
        """Inside a finalizer Python can only print an exception, and goes on."""
        if ignored.exc_type is Overdue:
            self.was_ignored = True
        else:
            self.usual_hook(ignored)

    def filter(self, record: logging.LogRecord) -> bool:
        """Pyomo logs an error for each component whose construction is broken off."""
        return not (self.has_barked and record.thread == self.watched)


@contextmanager
def enforced(deadline: Deadline) -> Iterator[None]:
    """Raise Overdue in whatever still runs when the deadline and its grace have passed."""
    if deadline.left == math.inf:
        yield
        return
    watchdog, pyomo_log, token = _Watchdog(deadline), logging.getLogger("pyomo.core"), _in_force.set(deadline)
    pyomo_log.addFilter(watchdog)
    watchdog.start()
    try:
        yield
    finally:
        # One that is on its way is let in here. To call it off would hang CPython 3.11 under a profiler.
        with suppress(Overdue):
            watchdog.dismissed.set()
            with watchdog.barking:
                time.sleep(0)
        watchdog.dismissed.set()
        if watchdog.has_barked:
            sys.unraisablehook = watchdog.usual_hook
        pyomo_log.removeFilter(watchdog)
        _in_force.reset(token)


def in_background(work: Callable[[], T], stop: Callable[[], object]) -> T:
    """`work()`, in a thread of its own. If the wait is broken off, `stop()` asks it to end."""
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
            pass
    except BaseException:
        stop()
        done.wait(5 * _TICK)  # one that is deep in a step ends later, by itself
        raise
    if errors:
        raise errors[0]
    return results[0]


@atexit.register
def _let_solvers_end() -> None:
    """One that came back into a Python that is shutting down would abort the process."""
    for thread in threading.enumerate():
        if thread.name == _SOLVER_THREAD:
            thread.join(timeout=5)


@contextmanager
def ctrl_c_passed_on() -> Iterator[None]:
    """Some of Pyomo's interfaces catch Ctrl-C, stop their solver and return as if it had failed."""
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
