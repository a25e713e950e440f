"""The exact factorisation for signals with a short kernel or none.

Each lambda costs one sweep of the filter in `sweep.py`, which gives the least objective and log det(G / lam). The
slopes of those two in log(lam) are the penalty and -dof, so differentiating the sweep gives the curve exactly. A search
sweeps a table of lambdas at once, and interpolates between them.
"""

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ..curves import Chebyshev, Curve, Spline, Table, Values, log_derivative
from ..operators.algebra import Diagonal
from ..plumbing.arrays import Flag, Scalar, Vector, White, clip, eps, norm, pseudorandom, stop_gradient, where
from ..problem.fidelity import Covariates
from ..problem.scaled import System
from ..solution import Code, Outcome, flag
from .base import Factorisation
from .sweep import Banded, Sweep

_WINDOW = 1.5
"""A local model reaches this many steps of the coarse table to each side."""
_NEAR_POINTS = 9
"""A table that gives derivatives at its middle has this many points. Each point raises the order, and costs a sweep."""
_NEAR_WIDTH = 15.0
"""The table for derivatives has the width w = this factor times eps^(1 / points), in log(lam). A curvature loses eps
/ w^2 to rounding, and w^(points - 2) to interpolation. In float32 the errors meet between w = 2 and 3."""


class ExactBanded(Banded, Factorisation):
    """The factorisation of a G that its bands describe exactly."""

    name: ClassVar[str] = "banded"
    table_size: int = eqx.field(static=True)
    """A search sweeps this many lambdas at once."""

    def __init__(self, system: System, band: tuple[int, int], table_size: int) -> None:
        super().__init__(system, band)
        self.table_size = table_size

    def refit(self, system: System) -> "ExactBanded":
        return ExactBanded(system, self.band, self.table_size)

    def times(self, system: System, lam: Scalar, v: Vector) -> Vector:
        """Return G^-1 v with no CG, which would only add the rounding of its products."""
        return self.refit(system).at(lam)(v)

    def curve(self, system: System) -> tuple[Curve, Outcome]:
        least = jnp.min(self.strengths if self.ridge is None else jnp.append(self.strengths, self.ridge))
        return _SweptCurve(system.unit, system.size, self, system.b), flag(least < 0, Code.INDEFINITE_M)

    def minimiser(self, system: System, curve: Curve, lam: Scalar) -> tuple[Vector, tuple[Scalar, Scalar], Outcome]:
        """Return x, its residual and error, and whether G is singular.

        No residual can measure the error of x, since M magnifies its rounding. So the residual is given as 0, and the
        error is the response of x to a change in the data of the size of rounding.
        """

        def fit(b: Vector) -> tuple[Vector, Flag]:
            sweep = self.sweep(lam, b)
            return self.substitute(sweep, sweep.sides), sweep.singular

        (x, response), singular = jax.vmap(fit)(jnp.stack([system.b, pseudorandom(system.b.shape, lam.dtype)]))
        error = eps(lam) * norm(response) / x.size**0.5
        return x, (jnp.zeros_like(lam), error), flag(singular[0], Code.SHARED_NULL_SPACE)

    def log_determinant(self, system: System, lam: Scalar) -> tuple[Scalar, Scalar]:
        # As v grows, log det(A'A / v + M) -> log det M - p log(v) + log det(N'A'AN), with N the null space of M.
        # A sweep is stable at any v.
        moved = self.refit(system)
        v = stop_gradient(jnp.finfo(lam.dtype).max ** 0.75 * system.scale)
        p = stop_gradient(jnp.rint(-log_derivative(lambda v: jnp.sum(self.log_pivots(v)), v)))
        here, there = jax.vmap(moved.log_pivots)(jnp.stack([lam, v]))
        total = jnp.sum(here - there) + p * (jnp.log(lam) - jnp.log(v))
        if k := moved.spans.shape[1]:
            N = Covariates(moved.polynomials()).basis
            total += where(p >= k, Covariates(jax.vmap(system.A.mv)(N)).log_determinant, 0)
        return total, p

    def _swept(self, system: System, lam: Scalar, columns: Vector | float = 1.0) -> tuple["ExactBanded", Sweep]:
        """Return the factorisation and its sweep for zero data, with the columns of A scaled by `columns`."""
        moved = self.refit(dataclasses.replace(system, A=system.A @ Diagonal(system.A.in_shape, columns)))
        return moved, moved.sweep(lam, jnp.zeros_like(system.b))

    def diagonals(self, system: System, lam: Scalar, seed: Any) -> tuple[Vector, Vector]:
        # d log det(D A'A D + lam M) / dD_ii = 2 T_ii at D = I
        moved, sweep = self._swept(system, lam)
        rates = jax.grad(lambda D: self._swept(system, lam, D)[1].log_determinant)(system.zeros() + 1)
        return moved.variances(sweep), rates / 2

    def sample(self, system: System, lam: Scalar, white: White) -> Vector:
        moved, sweep = self._swept(system, lam)
        sides = jax.tree.map(lambda v: jnp.sqrt(v) * white(v.shape), sweep.variances)
        if sweep.border_weights is not None:
            sides = sweep.moved(sides, white(sweep.border_weights.shape))
        return moved.substitute(sweep, sides)


class _SweptCurve(Curve):
    """The exact curve of a banded problem, at the cost of one sweep for each lambda."""

    factors: ExactBanded
    b: Vector

    def values(self, lam: Scalar) -> Values:
        """Return the misfit, the penalty and dof, stacked."""

        def summary(lam: Scalar) -> tuple[Scalar, Scalar]:
            sweep = self.factors.sweep(lam, self.b)
            return sweep.objective, sweep.log_determinant

        # In log(lam), the least objective has the slope lam x'Mx, and log det(G / lam) the slope -dof.
        (objective, _), (penalty, slope) = jax.jvp(summary, (lam,), (lam,))
        return jnp.stack([objective - penalty, penalty, -slope])

    def misfit(self, lam: Scalar) -> Scalar:
        return self.values(lam)[0]

    def penalty(self, lam: Scalar) -> Scalar:
        return self.values(lam)[1]

    def dof(self, lam: Scalar) -> Scalar:
        return self.values(lam)[2]

    def extremes(self) -> tuple[Scalar, Scalar]:
        """Return bounds on the squared generalised singular values, from a kernel's rounding and the slowest wave."""
        factors = self.factors
        k = factors.spans.shape[1]
        unit = 1 / factors.m_norm
        strengths = factors.strengths[factors.band[0] : len(factors.rows) - k]
        weakest = jnp.min(where(strengths > 0, strengths, jnp.inf))
        high = (jnp.sum(factors.spans[:, 0]) / jnp.pi) ** (2 * k) / weakest if k else 1 / weakest
        low = eps(unit) ** 0.5 if any(factors.band) else 0.1
        return unit * low, unit * clip(high, 1, jnp.finfo(unit.dtype).max ** 0.5)

    def searchable(self, low: Scalar, high: Scalar) -> tuple[Scalar, Scalar]:
        """Return the range that rounding allows. At a small lam the misfit changes as lam^2, the objective as lam."""
        least, most = self.extremes()
        return jnp.maximum(low, least * eps(low) ** 0.3), jnp.minimum(high, most / eps(low) ** 0.2)

    def _table(self, kind: type[Table], low: Scalar, width: Scalar, points: int) -> Curve:
        """Return a table of the curve, from one sweep for many lambdas at once."""
        return kind.of(self, low, width, jax.vmap(self.values)(kind.lambdas(low, width, points)))

    def coarse(self, low: Scalar, high: Scalar) -> Curve:
        return self._table(Spline, low, jnp.log(high) - jnp.log(low), self.factors.table_size)

    def refined(self, lam: Scalar, order: int, width: Scalar) -> tuple[Curve, Scalar, Scalar]:
        points = self.factors.table_size
        window = _WINDOW * width / (points - 1)
        last_node = window * math.cos(math.pi / (2 * points))
        return self._table(Chebyshev, lam * jnp.exp(-window), 2 * window, points), window, last_node

    def near(self, lam: Scalar) -> Curve:
        width = _NEAR_WIDTH * eps(lam) ** (1 / _NEAR_POINTS)
        low = stop_gradient(lam) * math.exp(-width / 2)
        return self._table(Chebyshev, low, jnp.full_like(lam, width), _NEAR_POINTS)

    def at(self, lam: Scalar) -> Curve:
        return Chebyshev.of(self, lam, jnp.ones_like(lam), self.values(lam)[None])
