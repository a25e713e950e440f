"""A and M diagonal in one basis: the curve is a sum over its coefficients, and x takes a few transforms."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays import Flag, Index, Scalar, Vector, dot, eps, nonzero, norm, zeros_from
from ..inverse.diagonal import Diagonalised
from ..model.system import System
from ..operators.transforms import Transform
from ..spectral.curve import Curve, Expansion
from ..spectral.pencil import Fit, Modes, Spectrum, Trace
from ..status import Code, Outcome, flag, worst
from .accuracy import Tolerance
from .base import State
from .exact import ExactEngine

_OCTAVES, _BITS = 112, 2
"""The search first looks at groups of coefficients whose ratios of A to M agree in so many bits, and lie within so many
octaves of 1. It ends on an expansion of the exact curve about that choice."""
_SPARE_DEGREES, _NEAR, _MARGIN, _MOST_LOOKS = 4, 0.01, 1.2, 8
"""The expansion has so many more terms than the rule needs, which makes it exact this near. It is searched within
this factor of its centre."""
_ROUNDING = 4
"""In multiples of eps: a gain of A that is below it is the rounding of a zero."""


class TransformEngine(ExactEngine):
    name: ClassVar[str] = "transform"
    transform: Transform = eqx.field(static=True)
    binned: bool = eqx.field(static=True)

    def factorise(self, system: System) -> tuple[Diagonalised, Spectrum, Outcome]:
        factors = Diagonalised(system, self.transform)
        gain, damping = jnp.sqrt(factors.gram).ravel(), factors.penalty.ravel() / system.m_norm
        gain = jnp.where(gain > _ROUNDING * eps(gain), gain, 0)
        modes = Modes(gain, jnp.where(gain > 0, damping, 1), system.scale)
        fit = Fit(modes, self.transform.amplitudes(system.b).ravel(), jnp.zeros_like(system.unit))
        curve = Spectrum(system.unit, system.size, fit, Trace(modes, jnp.ones_like(system.unit), fit.floor))
        indefinite = flag(jnp.min(damping) < 0, Code.INDEFINITE_M)
        return factors, curve, worst(indefinite, flag(jnp.min(gain + damping) == 0, Code.SHARED_NULL_SPACE))

    def extremes(self, factors: Diagonalised, curve: Spectrum) -> tuple[Scalar, Scalar]:
        return curve.fit.modes.extremes()

    def minimiser(
        self, system: System, factors: Diagonalised, curve: Spectrum, lam: Scalar
    ) -> tuple[Vector, Tolerance, Outcome]:
        """Its only error is the rounding of b's transform and of A's eigenvalues, which is white."""
        x, fit = factors.fit(system.b, lam), curve.fit
        noise = (fit.modes.c * norm(system.b) / x.size**0.5 + fit.data) / fit.modes.eigenvalues(lam)
        return x, Tolerance(jnp.zeros_like(lam), eps(lam) * norm(noise) / nonzero(norm(x))), jnp.int32(Code.SUCCESS)

    def curve(self, system: System, state: State) -> Curve:
        return _binned(state.work[1]) if self.binned else state.work[1]

    def search(self, factors: Diagonalised, curve: Spectrum) -> tuple[Scalar, Outcome, Curve]:
        if not self.binned:
            return super().search(factors, curve)
        rough, code, _ = super().search(factors, _binned(curve))

        def look(carry: tuple[Scalar, Expansion, Index]) -> tuple[Scalar, Expansion, Index]:
            lam = carry[0]
            near = _expanded(curve, lam, self.rule.order + _SPARE_DEGREES)
            exact = self.rule.choose(near, lam / _MARGIN, lam * _MARGIN)[0]
            return jnp.where(code == Code.SUCCESS, exact, lam), near, carry[2] + 1

        def unfinished(carry: tuple[Scalar, Expansion, Index]) -> Flag:
            lam, near, looks = carry
            return ~(jnp.abs(lam - near.centre) <= _NEAR * near.centre) & (looks < _MOST_LOOKS)

        start = rough, zeros_from(_expanded, curve, rough, self.rule.order + _SPARE_DEGREES), jnp.int32(0)
        lam, near, _ = lax.while_loop(unfinished, look, start)
        return lam, code, near


def _expanded(curve: Spectrum, lam: Scalar, degree: int) -> Expansion:
    modes = curve.fit.modes
    rest, kept = modes.damping(lam) / modes.eigenvalues(lam), modes.c**2 / modes.eigenvalues(lam)
    least = curve.fit.data**2 * rest

    def term(v: Vector, i: Index) -> tuple[Vector, tuple[Scalar, Scalar]]:
        v = jnp.where(i == 0, v, v * rest)  # a carry that is read before it is replaced would be copied
        return v, (dot(least, v), jnp.sum(v))

    changes, freedom = lax.scan(term, kept, jnp.arange(degree))[1]
    return Expansion(curve.unit, curve.size, lam, jnp.append(jnp.sum(least), -changes), freedom)


def _binned(curve: Spectrum) -> Spectrum:
    """Nearly the same curve, from few modes. The first and the last stand for the null spaces of A and of M."""
    modes, count, shift = curve.fit.modes, 2 * _OCTAVES << _BITS, np.finfo(np.float32).nmant - _BITS
    first = int(np.float32(2.0**-_OCTAVES).view(np.int32)) >> shift
    # The leading bits of a float are its logarithm, at a tenth of the cost.
    place = lax.bitcast_convert_type((modes.c**2 / modes.s2).astype(jnp.float32), jnp.int32) >> shift
    bins = jnp.zeros(count, jnp.result_type(modes.c, 1j)).at[jnp.clip(place - first, 0, count - 1)]
    totals = bins.add(curve.fit.data**2 + 1j, mode="promise_in_bounds", wrap_negative_indices=False)
    middles = (np.arange(first + 1, first + count - 1, dtype=np.int32) << shift | 1 << (shift - 1)).view(np.float32)
    roots = middles.astype(modes.c.dtype) ** 0.25
    c, s2 = np.pad(roots, 1, constant_values=(0, 1)), np.pad(1 / roots**2, 1, constant_values=(1, 0))
    modes = Modes(c * (totals.imag > 0), jnp.where(totals.imag > 0, s2, 1), modes.alpha)
    fit = dataclasses.replace(curve.fit, modes=modes, data=jnp.sqrt(totals.real))
    return Spectrum(curve.unit, curve.size, fit, Trace(modes, totals.imag, fit.floor))
