"""A and M diagonal in one basis: the curve is a sum over its coefficients, and x takes a few transforms."""

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..curves import Curve, Expansion, Polynomial
from ..operators.transforms import Transform
from ..plumbing.arrays import (
    Index,
    LinearMap,
    Scalar,
    Vector,
    White,
    abs2,
    cast,
    clip,
    dot,
    eps,
    largest,
    literal,
    norm,
    rounding_of_zero,
    safe_divisor,
    where,
)
from ..problem.scaled import System
from ..solution import Code, Outcome, flag, worst
from .base import Factorisation
from .gsvd import Fit, Modes, Spectrum, Trace

_OCTAVES, _BITS = 112, 2
"""The coarse curve groups coefficients whose ratios of A to M agree in so many bits, within so many octaves of 1."""
_SPARE_DEGREES, _EXACT_WITHIN, _WINDOW = 4, 0.01, math.log(1.2)
"""A local model has so many more terms than the rule needs. In log(lam), it is exact this near, and searched so far."""


class Diagonalised(Factorisation):
    name: ClassVar[str] = "transform"
    transform: Transform = eqx.field(static=True)
    large: bool = eqx.field(static=True)
    """Whether there are too many coefficients to sum at every lambda of a search."""
    gains: Vector
    """The eigenvalues of A."""
    penalty: Float[Array, "*n"]
    """Those of M."""

    def __init__(self, system: System, transform: Transform, large: bool = False) -> None:
        gains, penalty = (op.eigenvalues(transform) for op in (system.A, system.M))
        gains, penalty = cast((gains, penalty.real), system.b.dtype)
        self.gains, self.penalty = (jnp.broadcast_to(v, transform.shape) for v in (gains, penalty))
        self.transform, self.large = transform, large

    def refit(self, system: System) -> "Diagonalised":
        """A change that the transform does not diagonalise acts on a trace, to first order, by its diagonal alone."""
        return Diagonalised(system, self.transform, self.large)

    @property
    def gram(self) -> Float[Array, "*n"]:
        return abs2(self.gains)

    def _eigenvalues(self, lam: Scalar) -> Float[Array, "*n"]:
        return safe_divisor(self.gram + lam * self.penalty)

    def at(self, lam: Scalar) -> LinearMap:
        return self.transform.multiplier(1 / self._eigenvalues(lam))

    def curve(self, system: System) -> tuple[Spectrum, Outcome]:
        gain, damping = jnp.sqrt(self.gram).ravel(), self.penalty.ravel() / system.m_norm
        gain = where(gain > rounding_of_zero(gain), gain, 0)
        modes = Modes(gain, where(gain > 0, damping, 1), system.scale)
        fit = Fit(modes, self.transform.amplitudes(system.b).ravel(), jnp.zeros_like(system.unit))
        trace = Trace(modes, jnp.ones_like(system.unit), fit.floor)
        indefinite = flag(jnp.min(damping) < 0, Code.INDEFINITE_M)
        defect = worst(indefinite, flag(jnp.min(gain + damping) == 0, Code.SHARED_NULL_SPACE))
        return (_LargeSpectrum if self.large else Spectrum)(system.unit, system.size, fit, trace), defect

    def minimiser(self, system: System, curve: Spectrum, lam: Scalar) -> tuple[Vector, tuple[Scalar, Scalar], Outcome]:
        # x = G^-1 A'b in one filter, so that the rounding of A'b is not magnified.
        x, fit = self.transform.multiplier(self.gains.conj() / self._eigenvalues(lam))(system.b), curve.fit
        # Its only error is the rounding of b's transform and of A's eigenvalues, which is white.
        noise = (fit.modes.c * norm(system.b) / x.size**0.5 + fit.data) / fit.modes.eigenvalues(lam)
        return x, (jnp.zeros_like(lam), eps(lam) * norm(noise) / safe_divisor(norm(x))), literal(Code.SUCCESS)

    def dof_series(self, system: System, lam: Scalar, degree: int) -> Polynomial:
        self = self.refit(system)
        T = self.gram / self._eigenvalues(lam)
        return jnp.stack([jnp.sum(T * (1 - T) ** j) for j in range(degree + 1)])

    def log_determinant(self, system: System, lam: Scalar) -> tuple[Scalar, Scalar]:
        self = self.refit(system)
        gram, penalty = self.gram.ravel(), self.penalty.ravel()
        rounding = where(system.M._is_definite(), 0, literal(rounding_of_zero(lam), lam.dtype))
        null = penalty <= where(jnp.arange(gram.size) == 0, rounding, rounding**2) * largest(penalty)
        ratio = gram / where(null, 1, lam * penalty)
        return jnp.sum(jnp.log(where(null, safe_divisor(gram), 1 + ratio))), jnp.sum(null, dtype=lam.dtype)

    def diagonals(self, system: System, lam: Scalar, seed: Any) -> tuple[Vector, Vector]:
        self = self.refit(system)
        inverse = 1 / self._eigenvalues(lam)
        return self.transform.diagonal(inverse), self.transform.diagonal(inverse * self.gram)

    def sample(self, system: System, lam: Scalar, white: White) -> Vector:
        root = jnp.sqrt(1 / self.refit(system)._eigenvalues(lam))
        return self.transform.multiplier(root)(white(system.A.in_shape))


class _LargeSpectrum(Spectrum):
    def extremes(self) -> tuple[Scalar, Scalar]:
        return self.coarse().extremes()

    def coarse(self, low: Scalar | None = None, high: Scalar | None = None) -> Spectrum:
        """From a histogram of c^2 / s2. Its first and last bins stand for the null spaces of A and of M."""
        modes, count, shift = self.fit.modes, 2 * _OCTAVES << _BITS, np.finfo(np.float32).nmant - _BITS
        first = int(np.float32(2.0**-_OCTAVES).view(np.int32)) >> shift
        # The leading bits of a float are its logarithm, at a tenth of the cost.
        place = lax.bitcast_convert_type((modes.c**2 / modes.s2).astype(jnp.float32), jnp.int32) >> shift
        # One scatter sums the power of the data, in the real part, and counts the coefficients, in the imaginary.
        bins = jnp.zeros(count, jnp.result_type(modes.c, 1j)).at[clip(place - first, 0, count - 1)]
        totals = bins.add(self.fit.data**2 + 1j, mode="promise_in_bounds", wrap_negative_indices=False)
        middles = (np.arange(first + 1, first + count - 1, dtype=np.int32) << shift | 1 << (shift - 1)).view(np.float32)
        roots = middles.astype(modes.c.dtype) ** 0.25
        c, s2 = np.pad(roots, 1, constant_values=(0, 1)), np.pad(1 / roots**2, 1, constant_values=(1, 0))
        modes = Modes(c * (totals.imag > 0), where(totals.imag > 0, s2, 1), modes.alpha)
        fit = dataclasses.replace(self.fit, modes=modes, data=jnp.sqrt(totals.real))
        return Spectrum(self.unit, self.size, fit, Trace(modes, totals.imag, fit.floor))

    def refined(self, lam: Scalar, order: int, width: Scalar) -> tuple[Curve, Scalar, Scalar]:
        # With the filter factors f: objective = sum b^2 (1 - f) (1 - d f sum (1 - f)^j d^j), dof = sum f (1 - f)^j d^j
        modes = self.fit.modes
        rest, f = modes.damping(lam) / modes.eigenvalues(lam), modes.c**2 / modes.eigenvalues(lam)
        least = self.fit.data**2 * rest

        def term(v: Vector, j: Index) -> tuple[Vector, tuple[Scalar, Scalar]]:
            v = where(j == 0, v, v * rest)  # a carry that is read before it is replaced would be copied
            return v, (dot(least, v), jnp.sum(v))

        changes, trace = lax.scan(term, f, jnp.arange(order + _SPARE_DEGREES))[1]
        model = Expansion(self.unit, self.size, lam, jnp.append(jnp.sum(least), -changes), trace)
        return model, jnp.full_like(lam, _WINDOW), jnp.full_like(lam, _EXACT_WITHIN)

    def summary(self) -> Curve:
        return self.coarse()
