"""A and M diagonal in one basis: the curve is a sum over its coefficients, and x takes a few transforms."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..arrays import Scalar, Vector, eps, nonzero, norm
from ..inverse.diagonal import Diagonalised
from ..model.system import System
from ..operators.transforms import Transform
from ..spectral.curve import Curve, Expansion
from ..spectral.pencil import Fit, Modes, Spectrum, Trace
from ..status import Code, Outcome, flag, worst
from .accuracy import Tolerance
from .base import Scope, State
from .exact import ExactEngine
from .trust import Choice, choose, polished

_BINS = 1024
"""The search first looks at so many groups of coefficients with nearly one ratio of A to M, and then at them all."""
_MARGIN = 1.5
"""The factor in lambda that the second look allows the first."""
_ROUNDING = 4
"""In multiples of eps: a gain of A that is below it is the rounding of a zero."""


class _Whole(Spectrum):
    """So many coefficients that each lambda counts."""

    @property
    def points(self) -> int:
        return 2

    def near(self, lam: Scalar, order: int) -> Curve:
        modes, energies = self.fit.modes, self.fit.data**2
        rest = modes.damping(lam) / modes.eigenvalues(lam)
        kept = modes.c**2 / modes.eigenvalues(lam)
        terms = [kept * rest**j for j in range(max(order, 1) + 1)]
        objective = jnp.stack([jnp.sum(energies * rest), *(-jnp.sum(energies * rest * term) for term in terms[:-1])])
        return Expansion(self.unit, self.size, lam, objective, jnp.stack([jnp.sum(term) for term in terms[:-1]]))


class TransformEngine(ExactEngine):
    name: ClassVar[str] = "transform"
    transform: Transform = eqx.field(static=True)
    binned: bool = eqx.field(static=True)

    def factorise(self, system: System) -> tuple[Diagonalised, Spectrum, Outcome]:
        factors = Diagonalised(system, self.transform)
        gain, damping = jnp.abs(factors.gains).ravel(), factors.penalty.ravel() / system.m_norm
        gain = jnp.where(gain > _ROUNDING * eps(gain), gain, 0)
        shared = (gain == 0) & (damping == 0)
        modes = Modes(gain, jnp.where(shared, 1, damping), system.scale)
        fit = Fit(modes, jnp.sqrt(self.transform.energies(system.b)).ravel(), jnp.zeros_like(system.unit), None, None)
        curve = Spectrum(system.unit, system.size, fit, Trace(modes, jnp.ones_like(system.unit), fit.floor))
        indefinite = flag(jnp.min(damping) < 0, Code.INDEFINITE_M)
        return factors, curve, worst(indefinite, flag(jnp.any(shared), Code.SHARED_NULL_SPACE))

    def extremes(self, factors: Diagonalised, curve: Spectrum) -> tuple[Scalar, Scalar]:
        return curve.fit.modes.extremes()

    def minimiser(
        self, system: System, factors: Diagonalised, curve: Spectrum, lam: Scalar
    ) -> tuple[Vector, Tolerance, Outcome]:
        """Its only error is the rounding of b's transform and of A's eigenvalues, which is white."""
        x, fit = factors.fit(system.b, lam), curve.fit
        noise = (fit.modes.c * norm(system.b) / x.size**0.5 + fit.data) / fit.modes.eigenvalues(lam)
        return x, Tolerance(jnp.zeros_like(lam), eps(lam) * norm(noise) / nonzero(norm(x))), jnp.int32(Code.SUCCESS)

    def search(self, factors: Diagonalised, curve: Spectrum, state: State, scope: Scope) -> tuple[Choice, Curve]:
        if not self.binned:
            return super().search(factors, curve, state, scope)
        rough = super().search(factors, _binned(curve), state, scope)[0]
        whole = _Whole(curve.unit, curve.size, curve.fit, curve.trace)
        exact = choose(self.rule, whole, (rough.lam / _MARGIN, rough.lam * _MARGIN), state.lam, scope.radius)
        return polished(rough, exact), curve


def _binned(curve: Spectrum) -> Spectrum:
    """Nearly the same curve, from `_BINS` modes. The first and the last stand for the null spaces of A and of M."""
    modes = curve.fit.modes
    low, high = (jnp.log(v / modes.alpha) for v in modes.extremes())
    step = nonzero(high - low) / (_BINS - 3)
    place = jnp.clip(jnp.rint((2 * jnp.log(modes.c) - jnp.log(modes.s2) - low) / step) + 1, 0, _BINS - 1)
    totals = jnp.zeros(_BINS, jnp.result_type(step, 1j)).at[place.astype(jnp.int32)].add(curve.fit.data**2 + 1j)
    roots = jnp.exp((low + step * jnp.arange(_BINS - 2, dtype=step.dtype)) / 4)
    c, s2 = jnp.pad(roots, 1, constant_values=(0, 1)), jnp.pad(1 / roots**2, 1, constant_values=(1, 0))
    modes = Modes(c, s2, modes.alpha)
    fit = dataclasses.replace(curve.fit, modes=modes, data=jnp.sqrt(totals.real))
    return Spectrum(curve.unit, curve.size, fit, Trace(modes, totals.imag, fit.floor))
