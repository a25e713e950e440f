"""Traces and determinants with no factorisation, by Hutchinson's estimator.

For random signs z, let x_z fit z as if it were the data. Then z'(z - A x_z), which is the least objective for those
data, has the mean m - dof.

Reference: D. A. Girard, Numer. Math. 56, 1989.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact, PRNGKeyArray

from ..model.expansion import expand_objective
from ..model.system import System, balance
from ..plumbing.arrays import LinearMap, Scalar, Shape, Vector, dot, eps, hashed, safe_divisor, stop_gradient
from ..plumbing.widths import map_in_turns, solves_at_once
from ..spectral.curve import Polynomial, gauss_rule
from .base import Inverse
from .cg import cg_step_limit
from .implicit import FrozenInverse, NormalEquation, implicit_root, least_objective

PROBE_LOOSENESS = 30
"""A probe may be this much less accurate than x, since the error of the trace is of second order in it."""
_FIRST_SEED = 16
"""Smaller seeds are taken by the test vectors of the checks and the preconditioner."""
_NODES = 12
"""Of the Gauss rule in log(lam). The poles of dof lie pi off the real axis, so this many cover 15 decades to 1%."""
_CEILING = -0.65
"""The power of eps, times the lambda that balances A and M, at which the integral ends. CG still works there."""
_LEAST_SPAN = 100
"""The factor by which that end is above lam at least."""

Fits = Inexact[Array, "probes *n"]


def draw_probes(
    count: int, shape: Shape, dtype: Any, observed: Bool[Array, "*m"] | None, key: PRNGKeyArray | None
) -> Inexact[Array, "probes *m"]:
    """Random signs, with zeros where a datum is masked."""
    seed = _FIRST_SEED if key is None else jax.random.bits(key, dtype=jnp.uint32)
    signs = jnp.where(hashed((count, *shape), seed) >> 31, 1, -1)
    return (signs if observed is None else signs * observed).astype(dtype)


class Probed(Inverse):
    inverse: Inverse
    z: Inexact[Array, "probes *m"]
    rtol: Scalar
    """That of the solve for x."""
    series: list[Fits] | None = None
    """The x_z, if an engine has found them. `expanded` adds the further terms of their series in lambda."""

    def at(self, lam: Scalar) -> LinearMap:
        return self.inverse.at(lam)

    def _frozen(self, system: System, lam: Scalar) -> FrozenInverse:
        return FrozenInverse(self.inverse, *stop_gradient((system, lam)), self.rtol)

    def _fits(self, system: System, lam: Scalar) -> Fits:
        system, lam = stop_gradient((system, lam))

        def fit(z: Vector) -> Vector:
            rhs = system.restrict(system.A.rmv(z))
            return self.inverse.approximate(system, lam, rhs, PROBE_LOOSENESS * self.rtol, cg_step_limit(rhs))

        return map_in_turns(fit, self.z, solves_at_once(system.A.shape))

    def _dof(self, system: System, lam: Scalar, fits: Fits) -> Scalar:
        def objective(pair: tuple[Vector, Vector]) -> Scalar:
            return least_objective(NormalEquation(system, lam, pair[0]), pair[1], self._frozen(system, lam))

        return system.signs - jnp.mean(map_in_turns(objective, (self.z, fits), solves_at_once(system.A.shape)))

    def dof(self, system: System, lam: Scalar) -> Scalar:
        return self._dof(system, lam, self._fits(system, lam))

    def expanded(self, system: System, lam: Scalar, degree: int) -> "Probed":
        assert self.series is not None
        system, at = system.homogeneous(), self._frozen(system, lam)

        def series(pair: tuple[Vector, Vector]) -> list[Vector]:
            x = implicit_root(NormalEquation(system, lam, pair[0]), pair[1], at)
            return at.series(system, lam, x, max(degree - 1, 1))

        found = map_in_turns(series, (self.z, self.series[0]), solves_at_once(system.A.shape))
        return dataclasses.replace(self, series=found)

    def dof_series(self, system: System, lam: Scalar, degree: int) -> Polynomial:
        least = jax.vmap(lambda z, v: expand_objective(system.homogeneous(), z, lam, v, degree))(self.z, self.series)
        return (-jnp.mean(least, 0)).at[0].add(system.signs)

    def nullity(self, system: System) -> Scalar:
        return _fitted_power(system, self._fits(system, _ceiling(system)))

    def log_determinant(self, system: System, lam: Scalar) -> tuple[Scalar, Scalar]:
        """The integral of dof - p over log(lam), from lam up, plus log det A'A on the null space of M.

        Lanczos quadrature on each determinant by itself would need to know that null space, and would converge as
        slowly as CG with no preconditioner.
        """
        (places, weights), span = gauss_rule(_NODES, lam.dtype), jnp.log(_ceiling(system, lam) / lam)

        def node(_: Fits, place: Scalar) -> tuple[Fits, Scalar]:
            there = lam * jnp.exp(span * place)
            return (fits := self._fits(system, there)), self._dof(system, there, fits)

        start = jnp.zeros((len(self.z), *system.A.in_shape), self.z.dtype)
        fits, dofs = lax.scan(node, start, jnp.append(places, 1))
        seen = _fitted_power(system, fits)
        p = dofs[-1] + stop_gradient(seen - dofs[-1])  # the two move alike, and the derivative of dof takes no solve
        gain = safe_divisor(seen) / safe_divisor(dot(fits, fits) / len(fits))
        # Beyond the ceiling dof - p falls as 1 / lam. The gain of A on the null space is taken to be even.
        return span * dot(weights, dofs[:-1] - p) + (dofs[-1] - p) + p * jnp.log(gain), p


def _ceiling(system: System, lam: Scalar | float = 0.0) -> Scalar:
    """The lambda at which whatever is still fitted counts as the null space of M.

    It has its true derivative, so that the gradient is that of the quadrature as computed.
    """
    scale = balance(system.A, system.M, system.b.dtype)
    return jnp.maximum(scale * eps(scale) ** _CEILING, _LEAST_SPAN * lam)


def _fitted_power(system: System, fits: Fits) -> Scalar:
    """E |A x_z|^2 = trace(T^2). As lambda grows, it tends to p faster than dof = trace(T) does."""
    images = jax.vmap(system.A.mv)(fits)
    return dot(images, images) / len(fits)
