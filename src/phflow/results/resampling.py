"""A flow over time on the user's own index: a mean for each of its periods."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from phflow._common import Array
from phflow._libraries import pd
from phflow.discretization.mesh import Mesh, distinct, steps_in
from phflow.discretization.schemes import Polynomials
from phflow.errors import InputError
from phflow.network.data import NetworkData
from phflow.network.durations import in_units
from phflow.network.values import as_positive
from phflow.program.solution import Grid, Solution

_MOST_PERIODS = 10_000_000


def periods(
    network: NetworkData, index: Any, as_time: Callable[[Any], float], as_labels: Callable[[Array], pd.Index]
) -> tuple[pd.Index, Array, float]:
    """Return the labels of the periods, their starts, and the end of the last."""
    horizon = network.duration
    if isinstance(index, str):
        labels = _by_frequency(network, index, as_labels(np.array([0, horizon])))
        return labels, np.array([as_time(time) for time in labels]), horizon
    if not isinstance(index, Iterable):
        step = as_positive("the step", in_units(index, network.time_unit))
        if horizon / step > _MOST_PERIODS:
            raise InputError(f"a step of {step:g} cuts the horizon into more than {_MOST_PERIODS} periods")
        times = step * np.arange(int(steps_in(horizon, step)))
        return as_labels(times), times, horizon
    labels = index if isinstance(index, pd.Index) else pd.Index(list(index), name="time")
    if isinstance(labels, pd.PeriodIndex) and len(labels) and network.start is not None:
        # Periods have no time zone of their own.
        starts = pd.PeriodIndex([*labels, labels[-1] + 1]).to_timestamp().tz_localize(network.start.tzinfo)
        return labels, *_times_and_end(network, starts[:-1], as_time, starts[-1] - starts[-2])
    frequency = getattr(labels, "freq", None)
    last = None if frequency is None or not len(labels) else labels[-1] + frequency - labels[-1]
    return labels, *_times_and_end(network, labels, as_time, last)


def _times_and_end(
    network: NetworkData, starts: pd.Index, as_time: Callable[[Any], float], last: Any
) -> tuple[Array, float]:
    """Return the periods' starts and their end. `last` is the length of the last period, if known."""
    times = np.array([as_time(time) for time in starts])
    if not len(times) or np.any(np.diff(times) <= 0):
        raise InputError("the times of the index must rise, and there must be one at least")
    if last is not None:
        return times, times[-1] + in_units(last, network.time_unit)
    return times, 2 * times[-1] - times[-2] if len(times) > 1 else network.duration


def _by_frequency(network: NetworkData, frequency: str, span: pd.Index) -> pd.Index:
    if network.start is None:
        raise InputError(f"the frequency {frequency!r} needs a network with dates; give a step in its place")
    try:
        starts = pd.date_range(span[0].normalize(), span[1], freq=frequency, name="time")
    except ValueError as error:
        raise InputError(f"{frequency!r} is no frequency that pandas knows: {error}") from None
    inner = starts[(starts > span[0]) & (starts < span[1])]
    return pd.DatetimeIndex([span[0], *inner], name="time")


def _means_on(mesh: Mesh, values: Polynomials) -> Polynomials:
    pieces, middle = Mesh(distinct(np.append(mesh.ends, values.ends), mesh.horizon)), np.array([0.5])
    amounts = values.on(pieces.ends, values.nodes).means() * pieces.lengths[:, None]
    firsts = np.searchsorted(pieces.middles, mesh.ends[:-1])
    return Polynomials.of(mesh.ends, middle, np.add.reduceat(amounts, firsts) / mesh.lengths[:, None])


def resampled(solution: Solution, mesh: Mesh) -> Solution:
    """Replace rates and prices by their means, which keeps all amounts. Stocks stay as at the ends."""
    stock = solution.stock(mesh.ends)
    lines = Polynomials(mesh.ends, np.array([0.0, 1.0]), np.stack([stock[:-1], stock[1:]], axis=1))
    return replace(solution.mapped(partial(_means_on, mesh)).with_values(stock=lines), grid=Grid(mesh))
