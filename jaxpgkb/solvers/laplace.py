"""The Gaussian that stands for the posterior of one sample, in the user's units."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from ..linear.base import Covariance
from ..operators.algebra import Diagonal
from ..plumbing.arrays import (
    Scalar,
    Shape,
    Vector,
    join,
    mean,
    safe_divisor,
    safe_norm,
    split,
    sqrt,
    stop_gradient,
    where,
)
from ..problem.checks import has_negative_curvature
from ..problem.normalise import normalise
from ..problem.request import Request
from ..problem.scaled import ScaledProblem, System
from ..solution import Code, Outcome, flag, worst
from .plan import covariance

_SPARE_DATA = 16
"""An estimate of m - dof is good to a few percent if it is this many times its own standard error."""


class Laplace(NamedTuple):
    """Its covariance is noise_std^2 G^-1, where G is the Hessian of `system` at `lam`."""

    request: Request
    problem: ScaledProblem
    system: System
    lam: Scalar
    inverse: Covariance
    residual_norm: Scalar
    """Of the residual that should be white."""

    @staticmethod
    def at(request: Request, mode: Vector, lam: Vector, given_std: Scalar, inner: Any) -> "Laplace":
        """`given_std` is the user's `noise_std`, or NaN."""
        (request, lam), x = request.with_one_lambda(lam), request.to_internal(mode)
        request = request if request.model is None else request.linearised(x)
        problem, bounds = normalise(request, remove_offset=True)[0], request.arrays.bounds
        x, lam = (x if problem.centre is None else x - problem.centre) / problem.x_unit, lam / problem.lam_unit
        system, residual_norm = problem.newton_model(x), safe_norm(problem.fidelity.fit(x).standardised)
        if bounds is not None:
            # With the multiplier g, the posterior decays from a bound as exp(-g t / s^2), so its variance is s^4 / g^2.
            # A curvature of (g / s)^2 gives the same.
            multiplier = where((mode == bounds[0]) | (mode == bounds[1]), system.descent(x, lam), 0)
            s = safe_divisor(
                _given_or(given_std / (1 + request.complex_data) ** 0.5, residual_norm / jnp.sqrt(system.size))
            )
            barrier = Diagonal(x.shape, (multiplier * (system.unit / s)) ** 2 / lam)
            system = dataclasses.replace(system, M=system.M + barrier, free=bounds[0] < bounds[1])
        system = system.homogeneous()
        structures = problem.structures if problem.quadratic else (system.A.structure(), system.M.structure())
        model = stop_gradient(dataclasses.replace(problem, system=system, structures=structures))
        return Laplace(request, problem, system, lam, covariance(model, stop_gradient(lam), inner), residual_norm)

    def _unit(self, noise_std: Scalar) -> Scalar:
        """What turns the root of G^-1 into a deviation. Each part of a complex datum has half its variance."""
        return noise_std / self.system.unit * self.problem.x_unit / (1 + self.request.complex_data) ** 0.5

    def summary(
        self, noise_std: Scalar, residual_norm: Scalar, solved: Scalar, key: PRNGKeyArray
    ) -> tuple[Scalar, Scalar, Vector, Vector, Outcome]:
        """`noise_std`, estimated if it is NaN; dof; the deviation and resolution of each unknown; and the outcome.

        `residual_norm` is the solve's, from before an offset was added to x and rounded it. `solved` is its m - dof, or
        NaN.
        """
        residual_norm = residual_norm if self.request.noise is None else self.residual_norm
        diagonals = self.inverse.diagonals(self.system, self.lam, jax.random.bits(key, dtype=jnp.uint32))
        variance, resolution = map(self.system.restrict, diagonals)
        dof = jnp.sum(resolution)
        residual_dof = (self.system.size - dof) / (1 + self.request.complex_data)
        doubtful = jnp.isnan(noise_std) & jnp.isnan(solved) & (residual_dof < _SPARE_DATA * self.inverse.dof_error(dof))
        residual_dof = _given_or(solved, stop_gradient(residual_dof)) + (residual_dof - stop_gradient(residual_dof))
        noise_std = _given_or(noise_std, residual_norm / jnp.sqrt(residual_dof))
        if self.request.split:
            variance, resolution = variance[0] + variance[1], (resolution[0] + resolution[1]) / 2
        std = self._unit(noise_std) * sqrt(variance)
        code = self.inverse.covariance_fault(*stop_gradient((self.system, self.lam)))
        if self.problem.has_black_box:
            M = stop_gradient(self.system.M)
            code = worst(code, flag(has_negative_curvature(M, self.system.m_norm, variance.dtype), Code.INDEFINITE_M))
        code = worst(code, flag(doubtful | ~jnp.isfinite(mean(std)), Code.INEXACT_ERROR_BARS))
        return noise_std, dof + self.problem.fidelity.column_count, std, resolution, code

    def times(self, noise_std: Scalar, v: Vector) -> Vector:
        """The covariance times v."""
        unit, restrict = self._unit(noise_std), self.system.restrict

        def K(v: Vector) -> Vector:
            return restrict(self.inverse.times(self.system, self.lam, restrict(v)))

        if not self.request.split:
            return unit * (unit * K(v))
        # K is the covariance of the parts, and is linear only over the reals. E x x^H v = K v - i K (i v).
        Kv, Kiv = map(join, lax.map(K, jnp.stack([split(v), split(1j * v)])))
        return unit * (unit * (Kv - 1j * Kiv))

    def samples(self, noise_std: Scalar, keys: PRNGKeyArray) -> Vector:
        """Deviations from the mode."""

        def sample(key: PRNGKeyArray) -> Vector:
            fresh = (jax.random.fold_in(key, i) for i in itertools.count())

            def white(shape: Shape) -> Vector:
                return jax.random.normal(next(fresh), shape, self.system.b.dtype)

            x = self.inverse.sample(self.system, self.lam, white)
            return self._unit(noise_std) * self.request.from_internal(self.system.restrict(x))

        return self.inverse.map_samples(self.system, sample, keys)


def _given_or(given: Scalar, estimate: Scalar) -> Scalar:
    return where(jnp.isnan(given), estimate, given)
