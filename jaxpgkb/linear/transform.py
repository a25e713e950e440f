"""The exact factorisation for an A and an M that one fast transform diagonalises.

In that basis G is diagonal, so the curve is a sum over the coefficients, and x takes a few transforms. If there are too
many coefficients to sum at every lambda, a search first uses a histogram of them, and then a power series about the
best lambda of the histogram.
"""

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

_OCTAVES = 112
"""The histogram covers ratios of A'A to M within this many octaves of 1, which is inside the range of float32."""
_BITS = 2
"""Ratios share a bin if they agree in this many bits after the leading one. Each further bit doubles the bins."""
_SPARE_DEGREES = 4
"""A local model has this many more terms than the rule needs. Each term costs a sum over the coefficients."""
_EXACT_WITHIN = 0.01
"""A local model counts as exact within this distance of its centre, in log(lam)."""
_WINDOW = math.log(1.2)
"""A local model is searched to this distance from its centre, in log(lam). The series loses accuracy further out."""


class Diagonalised(Factorisation):
    """The factorisation of G by a transform in which both A and M are diagonal."""

    name: ClassVar[str] = "transform"
    transform: Transform = eqx.field(static=True)
    large: bool = eqx.field(static=True)
    """A problem is large if it has too many coefficients to sum at every lambda of a search."""
    gains: Vector
    """The gains are the eigenvalues of A."""
    penalty: Float[Array, "*n"]
    """This array holds the eigenvalues of M."""

    def __init__(self, system: System, transform: Transform, large: bool = False) -> None:
        gains, penalty = (op.eigenvalues(transform) for op in (system.A, system.M))
        gains, penalty = cast((gains, penalty.real), system.b.dtype)
        self.gains, self.penalty = (jnp.broadcast_to(v, transform.shape) for v in (gains, penalty))
        self.transform, self.large = transform, large

    def refit(self, system: System) -> "Diagonalised":
        """Return the factorisation of a changed system.

        A change that the transform does not diagonalise acts on a trace, to first order, by its diagonal alone.
        """
        return Diagonalised(system, self.transform, self.large)

    @property
    def gram(self) -> Float[Array, "*n"]:
        return abs2(self.gains)

    def _eigenvalues(self, lam: Scalar) -> Float[Array, "*n"]:
        return safe_divisor(self.gram + lam * self.penalty)

    def at(self, lam: Scalar) -> LinearMap:
        return self.transform.multiplier(1 / self._eigenvalues(lam))

    def curve(self, system: System) -> tuple[Spectrum, Outcome]:
        gain = jnp.sqrt(self.gram).ravel()
        damping = self.penalty.ravel() / system.m_norm
        gain = where(gain > rounding_of_zero(gain), gain, 0)
        modes = Modes(gain, where(gain > 0, damping, 1), system.scale)
        fit = Fit(modes, self.transform.amplitudes(system.b).ravel(), jnp.zeros_like(system.unit))
        trace = Trace(modes, jnp.ones_like(system.unit), fit.floor)
        indefinite = flag(jnp.min(damping) < 0, Code.INDEFINITE_M)
        defect = worst(indefinite, flag(jnp.min(gain + damping) == 0, Code.SHARED_NULL_SPACE))
        return (_LargeSpectrum if self.large else Spectrum)(system.unit, system.size, fit, trace), defect

    def minimiser(self, system: System, curve: Spectrum, lam: Scalar) -> tuple[Vector, tuple[Scalar, Scalar], Outcome]:
        # x = G^-1 A'b in one filter, so that the rounding of A'b is not magnified.
        x = self.transform.multiplier(self.gains.conj() / self._eigenvalues(lam))(system.b)
        fit = curve.fit
        # The only error in x is the rounding of b's transform and of A's eigenvalues, which is white.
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
    """A spectrum with so many modes that a search works on approximations to it."""

    def extremes(self) -> tuple[Scalar, Scalar]:
        return self.coarse().extremes()

    def coarse(self, low: Scalar | None = None, high: Scalar | None = None) -> Spectrum:
        """Return the spectrum of a histogram of c^2 / s2, whose end bins stand for the null spaces of A and of M."""
        modes = self.fit.modes
        count = 2 * _OCTAVES << _BITS
        shift = np.finfo(np.float32).nmant - _BITS
        first = int(np.float32(2.0**-_OCTAVES).view(np.int32)) >> shift
        # The leading bits of a float are its logarithm, at a tenth of the cost.
        place = lax.bitcast_convert_type((modes.c**2 / modes.s2).astype(jnp.float32), jnp.int32) >> shift
        # One scatter sums the power of the data, in the real part, and counts the coefficients, in the imaginary.
        bins = jnp.zeros(count, jnp.result_type(modes.c, 1j)).at[clip(place - first, 0, count - 1)]
        totals = bins.add(self.fit.data**2 + 1j, mode="promise_in_bounds", wrap_negative_indices=False)
        middles = (np.arange(first + 1, first + count - 1, dtype=np.int32) << shift | 1 << (shift - 1)).view(np.float32)
        roots = middles.astype(modes.c.dtype) ** 0.25
        c = np.pad(roots, 1, constant_values=(0, 1))
        s2 = np.pad(1 / roots**2, 1, constant_values=(1, 0))
        modes = Modes(c * (totals.imag > 0), where(totals.imag > 0, s2, 1), modes.alpha)
        fit = dataclasses.replace(self.fit, modes=modes, data=jnp.sqrt(totals.real))
        return Spectrum(self.unit, self.size, fit, Trace(modes, totals.imag, fit.floor))

    def refined(self, lam: Scalar, order: int, width: Scalar) -> tuple[Curve, Scalar, Scalar]:
        # With the filter factors f: objective = sum b^2 (1 - f) (1 - d f sum (1 - f)^j d^j), dof = sum f (1 - f)^j d^j
        modes = self.fit.modes
        rest = modes.damping(lam) / modes.eigenvalues(lam)
        f = modes.c**2 / modes.eigenvalues(lam)
        least = self.fit.data**2 * rest

        def term(v: Vector, j: Index) -> tuple[Vector, tuple[Scalar, Scalar]]:
            v = where(j == 0, v, v * rest)  # A carry that is read before it is replaced would be copied.
            return v, (dot(least, v), jnp.sum(v))

        changes, trace = lax.scan(term, f, jnp.arange(order + _SPARE_DEGREES))[1]
        model = Expansion(self.unit, self.size, lam, jnp.append(jnp.sum(least), -changes), trace)
        return model, jnp.full_like(lam, _WINDOW), jnp.full_like(lam, _EXACT_WITHIN)

    def summary(self) -> Curve:
        return self.coarse()
