"""Simulating a System, and the Trajectory that results."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from phflow._common import Array, Values, brief, require_choice
from phflow._libraries import FloatSeries, pd
from phflow.discretization.mesh import even_mesh
from phflow.discretization.schemes import SCHEMES, Polynomials, gauss
from phflow.errors import InputError, SolverError
from phflow.network.values import as_count, as_number, as_positive
from phflow.systems.integration import Integrator, Path, StageMatrix
from phflow.systems.system import NumericSystem, System, named_values
from phflow.tolerances import MACHINE_PRECISION, ROUNDING

# Where Simpson's rule is this close to Gauss's with seven points, the latter is exact to rounding.
SIMPSON_AGREES = 1e-6

DISCRETE_GRADIENT = "discrete-gradient"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trajectory:
    """The states and inputs of a System over time, as `simulate` returns them.

    Tables have a row per grid point; `at` gives any other time.
    """

    _system: System
    _states: Polynomials
    _inputs: Polynomials
    _at_ends: Array
    _work: Array  # per element: the energy supplied and the energy dissipated

    @property
    def horizon(self) -> float:
        """The final time."""
        return float(self._states.ends[-1])

    def _frame(self, values: Array, names: Sequence[str]) -> pd.DataFrame:
        return pd.DataFrame(values, pd.Index(self._states.ends, name="time"), list(names), copy=True)

    @property
    def state(self) -> pd.DataFrame:
        """The state z, with a column for each of its components."""
        return self._frame(self._at_ends, self._system.states)

    @property
    def input(self) -> pd.DataFrame:
        """The input u, with a column for each of its components."""
        return self._frame(self._inputs(self._states.ends), self._system.inputs)

    @property
    def output(self) -> pd.DataFrame:
        """The output y = Bᵀ∇H, with each column named after the input that it is paired with."""
        output = self._system._numeric.powers(self._at_ends, self._inputs(self._states.ends))[1]
        return self._frame(output, self._system.inputs)

    @property
    def energy(self) -> pd.DataFrame:
        """The energy balance: `stored` is H, and `supplied` and `dissipated` are integrals from time 0."""
        so_far = np.vstack([np.zeros(2), np.cumsum(self._work, axis=0)])
        stored = self._system._numeric.energy(self._at_ends)[0]
        return self._frame(np.column_stack([stored, so_far]), ("stored", "supplied", "dissipated"))

    def at(self, time: float) -> FloatSeries:
        """Return the states and the inputs at one time, by name. Raises InputError outside the horizon."""
        if not 0 <= as_number("time", time) <= self.horizon:
            raise InputError(f"time {time:g} is outside the horizon, 0 to {self.horizon:g}")
        values = [polynomials(np.array([time]))[0] for polynomials in (self._states, self._inputs)]
        return pd.Series(np.concatenate(values), [*self._system.states, *self._system.inputs])

    def __repr__(self) -> str:
        return f"<Trajectory of {self._system!r}: {len(self._work)} steps to {self.horizon:g}>"


def _discrete_gradient(numeric: NumericSystem, start: Array, change: Array) -> Array:
    """Return a discrete gradient: a mean of ∇H along the step, whose product with the step is exactly ΔH."""
    shares, weights = gauss(7)
    energy, effort = numeric.energy(start + np.outer([*shares, 0, 1], change))
    mean = weights @ effort[:-2]
    # Simpson's rule shows whether the quadrature is exact to rounding. Only if not is it corrected,
    # because for a short step the difference in H is mostly rounding itself.
    simpson = (effort[-2] + 4 * effort[3] + effort[-1]) / 6
    if np.abs(simpson - mean).max() <= SIMPSON_AGREES * np.abs(effort).max():
        return mean
    return mean + (energy[-1] - energy[-2] - mean @ change) / (change @ change) * change


def _conserving_step(numeric: NumericSystem, start: Array, u: Array, length: float) -> tuple[Array, Array]:
    """Take one discrete-gradient step, and return the new state and the energy supplied and dissipated.

    It solves Δz = h [(J − R) ∇̄H + B u], with the matrices at the midpoint. So ΔH = ∇̄H·Δz is exactly the
    energy supplied less that dissipated.
    """
    change, last = np.zeros_like(start), np.inf
    for attempt in range(100):
        middle = (start + change / 2)[None]
        rate, _, supplied, lost = numeric.powers(middle, u, _discrete_gradient(numeric, start, change)[None])
        defect = length * rate - change
        size, scale = np.abs(defect).max(), np.abs(start).max() + np.abs(change).max()
        if size <= MACHINE_PRECISION * scale or (size >= last and size <= ROUNDING * scale):
            return start + length * rate[0], length * np.append(supplied, lost)
        if not np.isfinite(size):
            break
        if attempt % 3 == 0:
            matrix = StageMatrix(np.array([[length / 2]]), numeric.jacobians(middle, u)[0])
        change, last = change + matrix.solve(defect)[0], size
    raise SolverError(f"the implicit step of length {length:g} does not converge; use more steps")


def simulate(
    system: System,
    initial: Values | float,
    horizon: float,
    *,
    steps: int = 1000,
    input: Values | float | Callable[[float], Values | float] | None = None,
    scheme: str = DISCRETE_GRADIENT,
) -> Trajectory:
    """Integrate a System over time, and return its Trajectory.

    initial  the state at time 0: a list, or a dict by name in which missing states are 0
    horizon  the final time
    steps    the number of equal time steps
    input    u, as a constant or as a function of time; 0 by default
    scheme   "discrete-gradient" is of second order, and keeps the energy balance to rounding for any H.
             "midpoint", "legendre2" and "legendre3" keep it if H is quadratic; the others lose energy.

    Raises SolverError if an implicit step does not converge; more steps usually help.
    """
    if not isinstance(system, System):
        raise InputError(f"expected a System, not {brief(system)}; System.from_network converts a network")
    require_choice("scheme", scheme, (DISCRETE_GRADIENT, *SCHEMES))
    mesh = even_mesh(as_positive("horizon", horizon), as_count("steps", steps))
    collocation, numeric = SCHEMES.get(scheme, SCHEMES["midpoint"]), system._numeric
    start = named_values("initial", initial, system.states)
    given: Any = (
        {} if input is None else input(t) if callable(input) else input
        for t in mesh.times(collocation.points)
    )
    u = np.array([named_values("input", value, system.inputs) for value in given])
    if scheme == DISCRETE_GRADIENT:
        at_ends, work = np.tile(start, (len(mesh) + 1, 1)), np.zeros((len(mesh), 2))
        for k, length in enumerate(mesh.lengths.tolist()):
            at_ends[k + 1], work[k] = _conserving_step(numeric, at_ends[k], u[k : k + 1], length)
        path = Path(at_ends, (at_ends[:-1] + at_ends[1:]) / 2)
    else:
        path = Integrator(numeric, mesh, collocation).forward(start, u)
        powers = np.hstack(numeric.powers(path.at_points, u)[2:]) * mesh.weights(collocation)[:, None]
        work = powers.reshape(len(mesh), -1, 2).sum(axis=1)
    system._check_structure(path.at_ends[:: max(len(mesh) // 50, 1)])
    return Trajectory(
        _system=system,
        _states=Polynomials.of_states(mesh.ends, collocation, path.at_ends, path.at_points),
        _inputs=Polynomials.of(mesh.ends, collocation.points, u),
        _at_ends=path.at_ends,
        _work=work,
    )
