"""Time limits and Ctrl-C.

Time limits are cooperative. A method looks at its `Deadline` between steps and passes it to its
solver. Long loops further down, such as those that build a Pyomo model, call `check_deadline`.
A compiled solver runs in a thread, so that Python can still react to the time limit and to Ctrl-C.
"""

from __future__ import annotations

import atexit
import math
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from phflow.errors import NoSolution

T = TypeVar("T")
_STRIDE = 256  # items of a loop between two looks at the clock
_TICK = 0.02  # seconds between two looks at the clock
_SOLVER_THREAD = "phflow solver"

_in_force: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


class Deadline:
    """The time by which a solve should end. It may overrun by its `allowance`, to return an answer."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.began = time.perf_counter()
        self._end = self.began + seconds
        self.allowance = max(1.0, seconds / 5)  # by which a call may overrun, all told
        self.grace = self.allowance / 5  # the part of it in which a method may end by itself

    @property
    def left(self) -> float:
        return max(self._end - time.perf_counter(), 0.0)

    @property
    def until_exceeded(self) -> float:
        """The seconds until the grace period after the deadline is over too."""
        return math.inf if self._end == math.inf else max(self._end + self.grace - time.perf_counter(), 0.0)

    @property
    def passed(self) -> bool:
        return self.left == 0

    def spare_an_answer(self) -> None:
        """Lengthen the grace period, so that a solver can still hand over its best answer."""
        self.grace = 0.6 * self.allowance

    def reserve(self, seconds: float) -> None:
        """End earlier, to leave time for what must follow. The allowance covers some of that."""
        if self._end < math.inf:
            self._end -= min(max(seconds - self.allowance / 10, 0), self.left / 2)

    def overtime(self) -> Deadline:
        """Return a short further deadline, in which to find any feasible flow or a diagnosis."""
        later = Deadline(self.left + self.allowance / 2)
        later.grace = self.allowance / 10
        return later


class TimeLimitExceeded(NoSolution):
    """The deadline and its grace have passed. Whoever holds an earlier answer may catch this."""

    def __init__(self) -> None:
        super().__init__("limit", "", "the time limit")


@contextmanager
def deadline_in_force(deadline: Deadline) -> Iterator[None]:
    """Make this the deadline that `check_deadline` looks at."""
    token = _in_force.set(deadline)
    try:
        yield
    finally:
        _in_force.reset(token)


def time_left() -> float:
    """Return the seconds until `check_deadline` raises."""
    deadline = _in_force.get()
    return math.inf if deadline is None else deadline.until_exceeded


def check_deadline() -> None:
    """Raise TimeLimitExceeded if the deadline in force and its grace period have passed."""
    if time_left() <= 0:
        raise TimeLimitExceeded


def with_deadline(items: Iterable[T]) -> Iterable[T]:
    """Return the same items, for a long loop that must end at the deadline."""

    def watched() -> Iterator[T]:
        for count, item in enumerate(items):
            if not count % _STRIDE:
                check_deadline()
            yield item

    return items if time_left() == math.inf else watched()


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
