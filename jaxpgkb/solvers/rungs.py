"""The curve that a rule sees on a ladder of lambdas."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import Scalar, Vector, constant, norm, scattered
from ..engines.admm import Values
from ..model.noise import Noise
from ..model.problem import Problem
from ..model.system import System
from ..spectral.table import Sketch
from .diagnosis import colour

RUNG = math.log(2.5)
"""The distance between rungs, in log(lam)."""
_FEWEST_DOF = 0.1
"""The curve interpolates logarithms, and a bound can take dof to zero."""


class Rungs(Sketch):
    """The curve of a ladder."""

    correlations: Float[Array, " rungs"]
    kept: Scalar
    coarse: bool = eqx.field(static=True)
    has_term: bool = eqx.field(static=True)
    noise: type[Noise] | None = eqx.field(static=True)

    @staticmethod
    def through(problem: Problem, lowest: Scalar, values: Float[Array, "rungs 4"]) -> "Rungs":
        """From the misfit, the penalty, dof and the correlation on each rung."""
        system, width = problem.system, jnp.full_like(lowest, RUNG * (len(values) - 1))
        logs = Sketch.logarithms(system.size, values[:, :3].at[:, 2].max(_FEWEST_DOF))
        coarse = problem.structures[0].discretised and system.A.shape[0] > system.A.shape[1]
        noise = None if problem.fidelity.noise is None else type(problem.fidelity.noise)
        return Rungs(
            system.unit,
            system.size,
            lowest,
            width,
            logs,
            values[:, 3],
            evenness_of(system),
            coarse,
            problem.term is not None,
            noise,
        )

    @property
    def quadratic(self) -> bool:
        return not self.has_term

    @property
    def independent(self) -> bool:
        return self.noise is not None and self.noise.independent

    @property
    def evenness(self) -> Scalar:
        return self.kept

    @property
    def discretised(self) -> bool:
        return self.coarse

    def correlation(self, lam: Scalar) -> Scalar:
        return self._interpolate(self._place(lam), self.correlations)


def evenness_of(system: System) -> Scalar:
    v = scattered(system.A.in_shape, system.b.dtype)
    return jnp.minimum(constant(norm(system.A.mv(v)) / norm(v)) ** 2, 1)


def summary(problem: Problem, x: Vector, values: Values) -> Float[Array, "4"]:
    """What the curve keeps of a rung. The `values` are scaled up as if every datum could show noise."""
    fitted = problem.fidelity.fit(x)
    return jnp.append(values / problem.fidelity.informative(fitted.residual), colour(problem, fitted.standardised))
