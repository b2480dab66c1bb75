"""Finding the jumps, kinks and fine detail of a user's function of time, from dense samples called probes.

Whatever begins and ends between two probes stays unseen. That is why such data get no proof.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from phflow._common import Array
from phflow.tolerances import HAIR, NEGLIGIBLE

# Of a function's range: it is resolved where a polynomial of degree 4 follows it this closely.
RESOLVED = 1e-5

PROBES = 2**15  # evenly over the horizon: over a year, one every 16 minutes
_SHORTEST = 8  # probes, between two landmarks
_THINNING = 64
_STANDS_OUT = 4  # times the bend nearby

Function = Callable[[Array], Array]


class Probe(NamedTuple):
    values: Array  # at the probe times
    kinks: Array  # and jumps
    landmarks: Array  # further cuts: between these and the kinks, a quartic fits all the probes


def probe_times(horizon: float) -> Array:
    return (np.arange(PROBES) + 0.5) * (horizon / PROBES)


def probed(function: Function, horizon: float) -> Probe:
    times = probe_times(horizon)
    values = function(times)
    noise = NEGLIGIBLE * np.abs(values).max()
    jumps = _jumps(function, times, values, noise)
    kinks = np.sort(np.append(jumps, _kinks(times, values, jumps, noise)))
    kinks = kinks[(kinks > HAIR * horizon) & (kinks < (1 - HAIR) * horizon)]
    return Probe(values, kinks, _landmarks(function, horizon, values, kinks, noise))


def _jumps(function: Function, times: Array, values: Array, noise: float) -> Array:
    """Return the times of jumps: changes that exceed the trend around them, and survive bisection."""
    change = np.diff(values)
    around = np.pad(change, 2, mode="reflect")
    k = np.flatnonzero(np.abs(2 * change - around[1:-3] - around[3:-1]) > noise)
    trend = np.median(around[k[:, None] + np.arange(5)], axis=1)
    size = np.abs(change[k] - trend)
    k, slope, size = (x[size > noise] for x in (k, trend / (times[1] - times[0]), size))
    left, right, before, after = times[k], times[k + 1], values[k], values[k + 1]
    for _ in range(42 if len(k) else 0):
        middle = (left + right) / 2
        value, drift = function(middle), slope * (right - left) / 2
        is_early = np.abs(value - before - drift) > np.abs(after - value - drift)
        left, before = np.where(is_early, left, middle), np.where(is_early, before, value)
        right, after = np.where(is_early, middle, right), np.where(is_early, value, after)
        stays = np.abs(after - before - drift) > size / 4
        left, right, before, after, slope, size = (
            x[stays] for x in (left, right, before, after, slope, size)
        )
        if not len(left):
            break
    return right


def _kinks(times: Array, values: Array, jumps: Array, noise: float) -> Array:
    """Return the kinks: where the second difference stands out, intersect the lines on either side."""
    bend = np.diff(values, 2)
    first, second, before, after = bend[1:-2], bend[2:-1], bend[:-3], bend[3:]
    both = np.abs(first + second)
    k = np.flatnonzero(both > _STANDS_OUT * (np.abs(before) + np.abs(after)) + noise)
    usual = (before[k] + after[k]) / 2
    share = (second[k] - usual) / (first[k] + second[k] - 2 * usual)
    found = times[k + 2] + np.clip(share, 0, 1) * (times[1] - times[0])
    # A kink near a probe is found from both sides of it: the find that lies within its gap is the better.
    strength = both[k]
    is_weaker = np.zeros(len(k), dtype=bool)
    pair = np.flatnonzero(np.diff(k) == 1)
    is_weaker[np.where(strength[pair] < strength[pair + 1], pair, pair + 1)] = True
    near = 3 * (times[1] - times[0])
    is_a_jump = np.searchsorted(jumps, found - near) < np.searchsorted(jumps, found + near)
    return found[~is_weaker & ~is_a_jump]


@cache
def _fit() -> tuple[Array, Array]:
    """Return five points in [0, 1], and the matrix from the values there to a polynomial's coefficients."""
    shares = (np.polynomial.legendre.leggauss(5)[0] + 1) / 2
    return shares, np.linalg.inv(np.vander(shares))


def _landmarks(function: Function, horizon: float, values: Array, kinks: Array, noise: float) -> Array:
    """Return cuts of the horizon, by repeated halving, between which a quartic fits all the probes."""
    times, marks = probe_times(horizon), np.empty(0)
    allowed = max(RESOLVED * float(np.ptp(values)), noise)
    for thinning in (_THINNING, 1):  # most marks are found sooner from a few of the probes
        watched = np.arange(thinning // 2, PROBES, thinning)
        while len(watched):
            halves = np.concatenate([[0], marks, [horizon]])
            misses = np.abs(_fitted(function, np.union1d(halves, kinks), times[watched]) - values[watched])
            missed = np.unique(np.searchsorted(halves, times[watched[misses > allowed]])) - 1
            missed = missed[np.diff(halves)[missed] > _SHORTEST * horizon / PROBES]
            marks = np.union1d(marks, (halves[missed] + halves[missed + 1]) / 2)
            watched = watched[np.isin(np.searchsorted(halves, times[watched]) - 1, missed)]
    return marks


def _fitted(function: Function, ends: Array, times: Array) -> Array:
    """Evaluate, at rising `times`, the quartic through five samples of the interval that each lies in."""
    (shares, to_polynomial), counts = _fit(), np.diff(np.searchsorted(times, ends))
    starts, lengths, counts = (x[counts > 0] for x in (ends[:-1], np.diff(ends), counts))
    samples = function((starts[:, None] + lengths[:, None] * shares).ravel()).reshape(-1, len(shares))
    within, fitted = (times - np.repeat(starts, counts)) / np.repeat(lengths, counts), np.zeros(len(times))
    for coefficients in to_polynomial @ samples.T:
        fitted = fitted * within + np.repeat(coefficients, counts)
    return fitted
