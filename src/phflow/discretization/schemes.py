"""Collocation schemes, and the piecewise polynomials that they produce."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from phflow._common import Array, require_choice
from phflow.tolerances import ROUNDING


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Return the Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def lagrange(nodes: Array, at: Array) -> Array:
    """Evaluate the Lagrange basis polynomials of `nodes` at `at`, along a new last axis."""
    basis = np.ones((*np.shape(at), len(nodes)))
    for j, node in enumerate(nodes):
        for other in np.delete(nodes, j):
            basis[..., j] *= (at - other) / (node - other)
    return basis


def hull(nodes: Array) -> Array:
    """Return the matrix from values at `nodes` to Bernstein coefficients, which enclose the polynomial."""
    degree = len(nodes) - 1
    basis = [math.comb(degree, k) * nodes**k * (1 - nodes) ** (degree - k) for k in range(degree + 1)]
    return np.linalg.inv(np.transpose(basis))


@dataclass(frozen=True, eq=False)
class Scheme:
    """Collocation at `points` in an element [0, 1]; as a Runge-Kutta method, `butcher` and `weights`."""

    family: str  # pyomo.dae's name
    points: Array
    order: int

    @cached_property
    def state_points(self) -> Array:
        return np.append(0.0, self.points)

    @cached_property
    def weights(self) -> Array:
        at, weights = gauss(len(self.points))
        return weights @ lagrange(self.points, at)

    @cached_property
    def butcher(self) -> Array:
        at, weights = gauss(len(self.points))
        return np.array([end * weights @ lagrange(self.points, end * at) for end in self.points])


SCHEMES = {
    "backward": Scheme("LAGRANGE-RADAU", np.array([1.0]), 1),
    "midpoint": Scheme("LAGRANGE-LEGENDRE", np.array([0.5]), 2),
    "radau2": Scheme("LAGRANGE-RADAU", np.array([1 / 3, 1.0]), 3),
    "legendre2": Scheme("LAGRANGE-LEGENDRE", 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6, 4),
    "radau3": Scheme("LAGRANGE-RADAU", np.array([4 - math.sqrt(6), 4 + math.sqrt(6), 10]) / 10, 5),
    "legendre3": Scheme("LAGRANGE-LEGENDRE", 0.5 + np.array([-1, 0, 1]) * math.sqrt(15) / 10, 6),
}
_PYOMO_NAMES = {"BACKWARD": "backward", "LAGRANGE-RADAU": "radau3", "LAGRANGE-LEGENDRE": "legendre3"}


def scheme_named(name: str | None, default: str = "legendre2") -> Scheme:
    name = default if name is None else _PYOMO_NAMES.get(name, name)
    require_choice("scheme", name, SCHEMES)
    return SCHEMES[name]


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Piecewise polynomials. `values[k, i]` holds all of them at the share `nodes[i]` of element k."""

    ends: Array
    nodes: Array
    values: Array

    @classmethod
    def of(cls, ends: Array, nodes: Array, rows: Array) -> Polynomials:
        """Make polynomials from a table with a row for each node of each element."""
        return cls(ends, nodes, rows.reshape(len(ends) - 1, len(nodes), rows.shape[-1]))

    @classmethod
    def of_states(cls, ends: Array, scheme: Scheme, at_ends: Array, at_points: Array) -> Polynomials:
        stages = cls.of(ends, scheme.points, at_points).values
        return cls(ends, scheme.state_points, np.concatenate([at_ends[:-1, None], stages], axis=1))

    def __call__(self, times: Array, before: bool = False) -> Array:
        """Evaluate, with a row per time. At a jump take the right limit, or the left one if `before`."""
        margin = ROUNDING * self.ends[-1]
        element = np.searchsorted(self.ends, times + (-margin if before else margin)) - 1
        element = np.clip(element, 0, len(self.values) - 1)
        share = (times - self.ends[element]) / (self.ends[element + 1] - self.ends[element])
        basis = lagrange(self.nodes, share)
        result = np.zeros((len(times), self.values.shape[2]))
        for i in range(len(self.nodes)):
            result += basis[:, i, None] * self.values[element, i]
        return result

    def at_shares(self, shares: Array) -> Array:
        """Return the values at these shares of each element."""
        return np.einsum("si,kic->ksc", lagrange(self.nodes, shares), self.values)

    def on(self, ends: Array, nodes: Array) -> Polynomials:
        """Return the same curves on a finer grid, each element of which lies within one of the present."""
        inside = gauss(len(nodes))[0]
        times = (ends[:-1, None] + np.diff(ends)[:, None] * inside).ravel()
        return Polynomials(ends, nodes, Polynomials.of(ends, inside, self(times)).at_shares(nodes))

    def means(self) -> Array:
        """Return the mean values, with a row per element."""
        shares, weights = gauss(len(self.nodes))
        return np.einsum("i,kic->kc", weights @ lagrange(self.nodes, shares), self.values)

    def first(self, count: int) -> Polynomials:
        return Polynomials(self.ends, self.nodes, self.values[:, :, :count])


def joined(parts: list[Polynomials]) -> Polynomials:
    """Concatenate polynomials in time. Each part must begin where the one before ends."""
    nodes = max((part.nodes for part in parts), key=len)
    ends = np.concatenate([parts[0].ends[:1], *(part.ends[1:] for part in parts)])
    return Polynomials(ends, nodes, np.concatenate([part.at_shares(nodes) for part in parts]))
