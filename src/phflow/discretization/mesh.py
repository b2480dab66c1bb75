"""The time grid. Its elements end where the data jump or bend, and line up with the transit times."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from phflow._common import Array
from phflow.discretization.schemes import Scheme, gauss, lagrange
from phflow.errors import InputError
from phflow.network.data import NetworkData
from phflow.network.profiles import TimeFunction
from phflow.network.rows import Rows
from phflow.tolerances import HAIR, ROUNDING, SAME_TIME, WHOLE_OVERLAP

# Transit times are met by overlap instead if fitting them takes more elements than both of these allow.
_MOST_FITTED = 4000
_MOST_FITTED_PER_KINK = 4
_MOST_ELEMENTS = 1_000_000


def distinct(times: Array, end: float) -> Array:
    """Return 0, the times in between, and `end`: sorted, and without near repeats."""
    margin = SAME_TIME * end
    inner = np.sort(times[(times > margin) & (times < end - margin)])
    return np.concatenate([[0.0], inner[np.diff(inner, prepend=0) > margin], [end]])


def _repeated(times: Array, period: float | None, horizon: float) -> Array:
    if period is not None:
        offsets = distinct(times % period, period)[:-1]
        times = np.add.outer(np.arange(math.ceil(horizon / period)) * period, offsets).ravel()
    return distinct(times, horizon)


def _subdivided(ends: Array, pieces: Array) -> Array:
    element = np.repeat(np.arange(len(pieces)), pieces)
    within = np.arange(len(element)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    return np.append(ends[element] + np.diff(ends)[element] * within / pieces[element], ends[-1])


@dataclass(frozen=True, eq=False)
class Mesh:
    """A partition of the horizon into elements. A share is a position within an element, from 0 to 1."""

    ends: Array
    period: float | None = None  # divides every transit time; the ends repeat with it

    def __len__(self) -> int:
        return len(self.ends) - 1

    @property
    def horizon(self) -> float:
        return float(self.ends[-1])

    @property
    def lengths(self) -> Array:
        return np.diff(self.ends)

    @property
    def middles(self) -> Array:
        """The midpoint of each element."""
        return self.ends[:-1] + self.lengths / 2

    def times(self, shares: Array) -> Array:
        """Return the times at these shares of each element, in order."""
        return (self.ends[:-1, None] + self.lengths[:, None] * shares).ravel()

    def weights(self, scheme: Scheme) -> Array:
        """Return the quadrature weight of each collocation point."""
        return np.outer(self.lengths, scheme.weights).ravel()

    def fits(self, transits: Array) -> bool:
        """Return whether each element, delayed by any of these times, is an element again."""
        return self.period is not None or not np.any((transits > 0) & (transits < self.horizon))

    def with_ends(self, times: Array) -> Mesh:
        return replace(self, ends=_repeated(np.append(self.ends, times), self.period, self.horizon))

    def element_at(self, times: Array) -> Array:
        return np.clip(np.searchsorted(self.ends, times, side="right") - 1, 0, len(self) - 1)

    def split(self, pieces: Array | int) -> Mesh:
        """Cut each element into equal pieces, and its repeats in other periods alike."""
        return self.with_ends(_subdivided(self.ends, np.broadcast_to(pieces, len(self))))

    def sample(self, rows: Rows, column: str, scheme: Scheme, at: Array | None = None) -> Array:
        """Return a column at the collocation points, projected so that each element keeps its integral.

        `at` names as many other shares, at which the polynomial through those values is read instead.
        """
        count = len(self) * len(scheme.points)
        values = np.broadcast_to(getattr(rows, column), (count, len(rows)))
        if rows.profiles.get(column):
            values = values.copy()
            shares, weights = gauss(5)
            projection = weights[:, None] * lagrange(scheme.points, shares) / scheme.weights
            projection = projection if at is None else projection @ lagrange(scheme.points, at).T
            for k, profile in rows.profiles[column].items():
                samples = profile(self.times(shares)).reshape(len(self), len(shares))
                middle = samples[:, 2:3]  # taken out first, so that constant data stay exact
                values[:, k] = (middle + (samples - middle) @ projection).ravel()
        return values

    def departures(self, transit: float, last: float) -> Mesh:
        """Return the mesh of an edge's entry times up to `last`. Each element arrives within one of ours."""
        if last <= SAME_TIME * self.horizon:
            return Mesh(np.zeros(1))
        return Mesh(distinct(np.append(self.ends, self.ends - transit), last))

    def delay(self, transit: float, scheme: Scheme) -> tuple[Array, Array, Array]:
        """Return the matrix that maps departures to arrivals at the collocation points, as triplets.

        Where the mesh fits the transit time it only shifts. Elsewhere it projects the delayed
        polynomial onto the elements that it overlaps, which conserves mass.
        """
        stretches, count = self.departures(transit, self.horizon - transit), len(scheme.points)
        shares, weights = gauss(count)
        middles = stretches.middles
        times = stretches.times(shares).reshape(-1, count)
        source, target = self.element_at(middles), self.element_at(middles + transit)

        def basis(element: Array, at: Array) -> Array:
            return lagrange(scheme.points, (at - self.ends[element, None]) / self.lengths[element, None])

        overlap = np.einsum("q,kqi,kqj->kij", weights, basis(target, times + transit), basis(source, times))
        overlap *= (stretches.lengths / self.lengths[target])[:, None, None] / scheme.weights[:, None]
        whole = np.rint(overlap)
        overlap = np.where(np.abs(overlap - whole) < WHOLE_OVERLAP, whole, overlap)
        k, i, j = np.nonzero(overlap)
        return target[k] * count + i, source[k] * count + j, overlap[k, i, j]


def _common_period(transits: Array) -> float | None:
    if not len(transits):
        return None
    ratios = transits / transits[0]
    fractions = [Fraction(ratio).limit_denominator(_MOST_FITTED) for ratio in ratios]
    if not np.allclose(np.array(fractions, dtype=float), ratios, rtol=ROUNDING, atol=0):
        return None
    denominator = math.lcm(*(fraction.denominator for fraction in fractions))
    return float(transits[0]) / denominator if denominator <= _MOST_FITTED else None


def steps_in(length: Array | float, step: float) -> Array:
    """Return how many steps cover a length. Round-off adds none: 2.1 is seven steps of 0.3."""
    return np.ceil(length / step * (1 - HAIR)).astype(int)


def even_mesh(horizon: float, elements: int) -> Mesh:
    return Mesh(np.linspace(0, horizon, elements + 1))


def even_mesh_for(horizon: float, elements: int, step: float | None) -> Mesh:
    """Return a uniform mesh with elements of at most `step` or, without a step, with this many."""
    return even_mesh(horizon, int(steps_in(horizon, step)) if step else elements)


def kinks_of(network: NetworkData) -> Array:
    """Return the times at which some data jump or bend, or the next rolling window starts."""
    handover = [network.window.kept_until] if network.window else []
    kinks = (profile.kinks(network.duration) for profile in network.all_profiles())
    return np.unique(np.concatenate([handover, *kinks]))


def landmarks_of(network: NetworkData) -> Array:
    """Return the times that resolve the features of the user's functions of time, such as short peaks."""
    functions = (each for each in network.all_profiles() if isinstance(each, TimeFunction))
    return np.unique(np.concatenate([[], *(each.probe(network.duration).landmarks for each in functions)]))


def mesh_for(network: NetworkData, step: float, marks: Array | tuple[()] = ()) -> Mesh:
    """Return the coarsest mesh that fits the data and `marks`, and has no element longer than `step`."""
    horizon = network.duration
    if horizon / step > _MOST_ELEMENTS:
        raise InputError(f"a step of {step:g} cuts the horizon into more than {_MOST_ELEMENTS} elements")
    transits = np.unique(network.edges.transit)
    transits = transits[(transits > 0) & (transits < horizon)]
    kinks = np.unique(np.concatenate([transits, horizon - transits, kinks_of(network)]))
    period, most = _common_period(transits), max(_MOST_FITTED, _MOST_FITTED_PER_KINK * len(kinks))
    if period and horizon / period * (len(distinct(kinks % period, period)) - 1) > most:
        period = None
    if period is None and len(transits) * len(kinks) < 200:
        kinks = np.add.outer(kinks, np.concatenate([[0], transits, -transits])).ravel()
    coarse = Mesh(_repeated(kinks, period, horizon), period)
    if period and len(marks):  # every cut is repeated in each period, so even ones are the fewest
        step = min(step, float(np.diff(distinct(np.array(marks), horizon)).min()))
    mesh = coarse.split(steps_in(coarse.lengths, step))
    return mesh.with_ends(np.array(marks)) if len(marks) and not period else mesh
