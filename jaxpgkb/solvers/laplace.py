"""The Gaussian that stands for the posterior of one sample, in the user's units."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..arrays import Scalar, Shape, Vector, constant, nonzero, safe_norm
from ..model.problem import Problem, pose
from ..model.request import Arrays, Request
from ..operators.algebra import Diagonal
from ..operators.parts import split
from ..operators.several import Penalties
from .covariance import Covariance
from .plan import inverse_for_covariance


class Mode(NamedTuple):
    """What the solve found."""

    x: Vector
    lam: Vector
    noise_std: Scalar
    """NaN if it is to be estimated."""


class Laplace(NamedTuple):
    request: Request
    problem: Problem
    covariance: Covariance
    residual_norm: Scalar
    """Of the residual that should be white."""

    @staticmethod
    def at(request: Request, arrays: Arrays, mode: Mode, inner: Any) -> "Laplace":
        if isinstance(request.M, Penalties):
            request, mode = request.weighted(mode.lam), mode._replace(lam=jnp.ones_like(mode.noise_std))
        problem = pose(request, arrays, True)[0]
        x = split(mode.x) if request.split else mode.x
        x, lam = (x if problem.centre is None else x - problem.centre) / problem.units.x, mode.lam / problem.units.lam
        system, residual_norm = problem.newton(x), safe_norm(problem.fidelity.fit(x).standardised)
        if arrays.bounds is not None:
            # Against a bound the posterior decays exponentially. This is the curvature that gives the same variance.
            pressure = jnp.where((mode.x == arrays.bounds[0]) | (mode.x == arrays.bounds[1]), system.descent(x, lam), 0)
            noise = nonzero(residual_norm) / system.unit / jnp.sqrt(system.size)
            barrier = (pressure / noise) ** 2 / lam
            system = dataclasses.replace(system, M=system.M + Diagonal(x.shape, barrier))
        system = system.homogeneous()
        structures = problem.structures if problem.quadratic else (system.A.structure(), system.M.structure())
        model = constant(dataclasses.replace(problem, system=system, structures=structures))
        inverse = inverse_for_covariance(model, constant(lam), inner)
        return Laplace(request, problem, Covariance.of(system, lam, inverse), residual_norm)

    def _unit(self, noise_std: Scalar) -> Scalar:
        """What turns the root of G^-1 into a deviation. Each part of a complex datum has half its variance."""
        return noise_std / self.problem.system.unit * self.problem.units.x / (1 + self.request.complex_data) ** 0.5

    def summary(self, mode: Mode, key: PRNGKeyArray) -> tuple[Scalar, Scalar, Vector, Vector]:
        """The deviation of the noise, dof, and the deviation and resolution of each unknown."""
        variance, resolution = self.covariance.diagonals(jax.random.bits(key, dtype=jnp.uint32))
        columns = 0 if self.problem.fidelity.columns is None else len(self.problem.fidelity.columns)
        dof = jnp.sum(resolution) + columns
        slack = (self.problem.system.size + columns - dof) / (1 + self.request.complex_data)
        noise_std = jnp.where(jnp.isnan(mode.noise_std), self.residual_norm / jnp.sqrt(slack), mode.noise_std)
        if self.request.split:
            variance, resolution = variance[0] + variance[1], (resolution[0] + resolution[1]) / 2
        return noise_std, dof, self._unit(noise_std) * jnp.sqrt(variance), resolution

    def times(self, noise_std: Scalar, v: Vector) -> Vector:
        """The covariance times v."""
        unit, request = self._unit(noise_std), self.request
        product = self.covariance.mv(split(v) if request.split else v)
        return (1 + request.split) * unit * (unit * request.users(product))

    def draw(self, noise_std: Scalar, key: PRNGKeyArray) -> Vector:
        """A deviation from the mode."""
        keys = (jax.random.fold_in(key, i) for i in itertools.count())

        def white(shape: Shape) -> Vector:
            return jax.random.normal(next(keys), shape, self.problem.system.b.dtype)

        return self._unit(noise_std) * self.request.users(self.covariance.draw(white))
