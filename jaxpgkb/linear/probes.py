"""Traces and determinants with no factorisation, by Hutchinson's estimator.

For random signs z, let x_z fit z as if it were the data. Then z'(z - A x_z), which is the least objective for those
data, has the mean m - dof.

Reference: D. A. Girard, Numer. Math. 56, 1989.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact, PRNGKeyArray, UInt32

from ..curves import Polynomial, gauss_rule
from ..derivatives.implicit import Condition, Hessian, deferred, expand_objective, root
from ..plumbing.arrays import Scalar, Shape, Vector, dot, eps, hashed, safe_divisor, stop_gradient
from ..plumbing.widths import map_in_turns, solves_at_once
from ..problem.scaled import System, balance
from .base import Traces
from .cg import step_limit

PROBE_LOOSENESS = 30
"""A probe may be this many times less accurate than x, since the trace's error is of second order in the probe's."""
_FIRST_SEED = 16
"""The probes use this seed by default. Smaller seeds belong to the test vectors of the checks and the
preconditioner."""
_NODES = 12
"""The Gauss rule in log(lam) has this many nodes. The poles of dof lie pi off the real axis, so this many nodes
cover 15 decades to 1%."""
_CEILING_POWER = -0.65
"""The integral ends at eps to this power, times the lambda that balances A and M. CG still works there."""
_LEAST_SPAN = 100
"""The upper end of the integral is at least this factor above lam, so that the range is never empty."""

Fits = Inexact[Array, "probes *n"]
Signs = Inexact[Array, "probes *m"]


def random_bits(shape: Shape, key: PRNGKeyArray | None) -> UInt32[Array, "*shape"]:
    return hashed(shape, _FIRST_SEED if key is None else jax.random.bits(key, dtype=jnp.uint32))


def draw_signs(count: int, system: System, key: PRNGKeyArray | None) -> Signs:
    """Return `count` arrays of random signs, shaped like the data, with zeros where a datum is masked."""
    signs = 1 - 2 * (random_bits((count, *system.b.shape), key) >> np.uint32(31)).astype(system.b.dtype)
    return signs if system.observed is None else signs * system.observed


class _ProbeEquations(Condition):
    """The normal equations G x = A'z of one probe z."""

    system: System
    lam: Scalar
    z: Vector
    hessian: Hessian

    def __call__(self, x: Vector) -> Vector:
        return self.system.restrict(self.system.A.rmv(self.z)) - self.system.normal(x, self.lam)

    def response(self, x: Vector, change: Vector) -> Vector:
        return self.hessian.preconditioner.solve(self.system, self.lam, change, self.hessian.rtol())

    def objective(self, x: Vector) -> Scalar:
        residual = self.system.A.mv(x) - self.z
        return dot(residual, residual) + dot(x, self.lam * self.system.M.mv(x))


def _objective_at_fixed_x(inputs: tuple[_ProbeEquations, Vector], _: Scalar) -> Callable[[Any], Scalar]:
    """Return the objective with x fixed. The objective is stationary in x, so its first derivative takes no solve."""
    x = root(*inputs)
    return lambda inputs: inputs[0].objective(x)


class Probes(Traces):
    """Estimates of dof and of the log determinant, from the fits x_z to the random signs z."""

    z: Signs
    hessian: Hessian

    def _each(
        self, fn: Callable[[_ProbeEquations, Any], Any], system: System, lam: Scalar, fits: Fits | None = None
    ) -> Any:
        """Return `fn(equations, fit)` for each probe."""

        def one(pair: tuple[Vector, Any]) -> Any:
            return fn(_ProbeEquations(system.homogeneous(), lam, pair[0], self.hessian), pair[1])

        return map_in_turns(one, (self.z, fits), solves_at_once(system.A.shape))

    def _fits(self, system: System, lam: Scalar) -> Fits:
        """Return the fits x_z, with no derivatives."""
        system, lam = stop_gradient((system, lam))
        rtol = PROBE_LOOSENESS * self.hessian.tolerance

        def fit(equation: _ProbeEquations, _: None) -> Vector:
            rhs = system.restrict(system.A.rmv(equation.z))
            return self.hessian.preconditioner.approximate(system, lam, rhs, rtol, step_limit(rhs))

        return self._each(fit, system, lam)

    def differentiable(self, system: System, lam: Scalar, fits: Fits) -> Fits:
        """Return the fits x_z, with their derivatives in the system and lam."""
        return self._each(root, system, lam, fits)

    def dof_series(self, system: System, lam: Scalar, terms: Inexact[Array, "probes terms *n"]) -> Polynomial:
        """Return the series of dof about lam, from the `terms` of the series of each x_z."""

        def least(z: Vector, v: Vector) -> Polynomial:
            return expand_objective(dataclasses.replace(system.homogeneous(), b=z), lam, v)

        residual_dof = jnp.mean(jax.vmap(least)(self.z, terms), 0)
        return system.observed_count * np.eye(len(residual_dof), dtype=lam.dtype)[0] - residual_dof

    def _dof(self, system: System, lam: Scalar, fits: Fits) -> Scalar:
        def least(equation: _ProbeEquations, x: Vector) -> Scalar:
            return deferred(_objective_at_fixed_x, (equation, x), stop_gradient(equation).objective(x))

        return system.observed_count - jnp.mean(self._each(least, system, lam, fits))

    def nullity(self, system: System) -> Scalar:
        return _fitted_power(system, self._fits(system, _ceiling(system)))

    def log_determinant(self, system: System, lam: Scalar) -> tuple[Scalar, Scalar]:
        """Return the log determinant and the dimension p of the null space of M, by quadrature.

        The log determinant is the integral of dof - p over log(lam), from lam up, plus log det A'A on the null space of
        M. Lanczos quadrature on each determinant by itself would need to know that null space, and would converge as
        slowly as CG with no preconditioner.
        """
        places, weights = gauss_rule(_NODES, lam.dtype)
        span = jnp.log(_ceiling(system, lam) / lam)

        def node(_: Fits, place: Scalar) -> tuple[Fits, Scalar]:
            there = lam * jnp.exp(span * place)
            fits = self._fits(system, there)
            return fits, self._dof(system, there, fits)

        start = jnp.zeros((len(self.z), *system.A.in_shape), self.z.dtype)
        fits, dofs = lax.scan(node, start, jnp.append(places, 1))
        seen = _fitted_power(system, fits)
        # At the ceiling p moves as dof does, so p takes the derivative of dof, which needs no solve.
        p = dofs[-1] + stop_gradient(seen - dofs[-1])
        gain = safe_divisor(seen) / safe_divisor(dot(fits, fits) / len(fits))
        # Beyond the ceiling dof - p falls as 1 / lam. The gain of A on the null space is taken to be even.
        return span * dot(weights, dofs[:-1] - p) + (dofs[-1] - p) + p * jnp.log(gain), p


def _ceiling(system: System, lam: Scalar | float = 0.0) -> Scalar:
    """Return the lambda at which whatever is still fitted counts as the null space of M.

    The result has its true derivative, so that the gradient is that of the quadrature as computed.
    """
    scale = balance(system.A, system.M, system.b.dtype)
    return jnp.maximum(scale * eps(scale) ** _CEILING_POWER, _LEAST_SPAN * lam)


def _fitted_power(system: System, fits: Fits) -> Scalar:
    """Return E |A x_z|^2 = trace(T^2), which tends to p faster than dof = trace(T) does as lambda grows."""
    images = jax.vmap(system.A.mv)(fits)
    return dot(images, images) / len(fits)
