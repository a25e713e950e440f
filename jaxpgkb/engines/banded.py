"""Signals with a short kernel or none: each lambda costs one sweep, and its derivatives give the curve exactly."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..arrays import Flag, Scalar, Vector, constant, eps, norm, scattered
from ..inverse.banded import ExactBanded
from ..model.system import System
from ..spectral.curve import Curve
from ..spectral.table import Chebyshev, Sketch
from ..status import Code, Outcome, flag, worst
from .accuracy import Tolerance
from .exact import ExactEngine

_WINDOW = 1.5
"""The second table reaches this many steps of the first to each side of its choice."""
_NEAR, _NEAR_POINTS = 0.6, 9
"""The width in log(lam), and the size, of a table that gives derivatives at its middle."""


class SweptCurve(Curve):
    factors: ExactBanded
    b: Vector

    def values(self, lam: Scalar) -> Float[Array, "3"]:
        """The misfit, the penalty and dof, from the slopes of the least objective and of the log determinant."""

        def summary(lam: Scalar) -> tuple[Scalar, Scalar]:
            sweep = self.factors.sweep(lam, self.b)
            return sweep.objective, sweep.log_determinant

        (objective, _), (penalty, slope) = jax.jvp(summary, (lam,), (lam,))
        return jnp.stack([objective - penalty, penalty, -slope])

    def near(self, lam: Scalar, order: int) -> Curve:
        low, width = constant(lam) * math.exp(-_NEAR / 2), jnp.full_like(lam, _NEAR)
        return Chebyshev.of(self, low, width, jax.vmap(self.values)(Chebyshev.lambdas(low, width, _NEAR_POINTS)))

    def misfit(self, lam: Scalar) -> Scalar:
        return self.values(lam)[0]

    def penalty(self, lam: Scalar) -> Scalar:
        return self.values(lam)[1]

    def dof(self, lam: Scalar) -> Scalar:
        return self.values(lam)[2]


class BandedEngine(ExactEngine):
    name: ClassVar[str] = "banded"
    band: tuple[int, int] = eqx.field(static=True)
    points: int = eqx.field(static=True)

    def factorise(self, system: System) -> tuple[ExactBanded, SweptCurve, Outcome]:
        factors = ExactBanded(system, self.band)
        least = jnp.min(factors.strengths if factors.ridge is None else jnp.append(factors.strengths, factors.ridge))
        return (factors, SweptCurve(system.unit, system.size, factors, system.b), flag(least < 0, Code.INDEFINITE_M))

    def extremes(self, factors: ExactBanded, curve: SweptCurve) -> tuple[Scalar, Scalar]:
        """Bounds on them, from the slowest wave that the penalty sees and from the rounding of a kernel."""
        k, unit = factors.spans.shape[1], 1 / factors.m_norm
        strengths = factors.strengths[factors.band[0] : len(factors.rows) - k]
        weakest = jnp.min(jnp.where(strengths > 0, strengths, jnp.inf))
        high = (jnp.sum(factors.spans[:, 0]) / jnp.pi) ** (2 * k) / weakest if k else 1 / weakest
        return unit * (eps(unit) ** 0.5 if any(self.band) else 0.1), unit * jnp.clip(
            high, 1, jnp.finfo(unit.dtype).max ** 0.5
        )

    def search(self, factors: ExactBanded, curve: SweptCurve) -> tuple[Scalar, Outcome, Curve]:
        """Two sweeps, each for many lambdas at once: one over the whole range, and one about its best."""
        low, high = self.reach(factors, curve)
        width = jnp.log(high) - jnp.log(low)
        sketch = Sketch.of(curve, low, width, jax.vmap(curve.values)(Sketch.lambdas(low, width, self.points)))
        rough, code = self.rule.choose(sketch, low, high)

        half = _WINDOW * width / (self.points - 1)
        low, high = rough * jnp.exp(-half), rough * jnp.exp(half)
        near = Chebyshev.of(curve, low, 2 * half, jax.vmap(curve.values)(Chebyshev.lambdas(low, 2 * half, self.points)))
        exact, again = self.rule.choose(near, low, high)
        return jnp.where(worst(code, again) == Code.SUCCESS, exact, rough), code, near

    def reach(self, factors: ExactBanded, curve: SweptCurve) -> tuple[Scalar, Scalar]:
        """Light smoothing changes the misfit as lam^2 and the objective as lam, so rounding sets a limit there."""
        low, high = self.extremes(factors, curve)
        least, most = self.rule.reach(low, high)
        return jnp.maximum(least, low * eps(low) ** 0.3), jnp.minimum(most, high / eps(low) ** 0.2)

    def minimiser(
        self, system: System, factors: ExactBanded, curve: SweptCurve, lam: Scalar
    ) -> tuple[Vector, Tolerance, Outcome]:
        """No residual can judge x, whose rounding M magnifies. Its error is that of data changed by rounding."""

        def fit(b: Vector) -> tuple[Vector, Flag]:
            sweep = factors.sweep(lam, b)
            return factors.substitute(sweep, sweep.sides), sweep.singular

        (x, response), singular = jax.vmap(fit)(jnp.stack([system.b, scattered(system.b.shape, lam.dtype)]))
        reached = Tolerance(jnp.zeros_like(lam), eps(lam) * norm(response) / x.size**0.5)
        return x, reached, flag(singular[0], Code.SHARED_NULL_SPACE)
