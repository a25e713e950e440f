"""Generalised cross-validation, of the whole problem and of the projected one."""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from ..curves import Curve, log_derivative
from ..plumbing.arrays import Flag, Scalar, eps, literal, safe_divisor, select, when, where
from ..plumbing.limits import count, final, number
from ..solution import Code, Outcome, flag
from .base import ProbingRule, ScoreAndSlope

# The guard of the default rule. docs/method.md has its formulas, and docs/results.md the data behind its constants.
_COLOUR, _COLOUR_IF_SMOOTH = 3, 9
"""The factor of modified GCV: in the next components to be fitted, noise may have this many times its mean power."""
_PRIOR = 1.2
"""Those components are noise once their penalty is this many times the mean for each degree of freedom so far."""
_PRIOR_IF_SMOOTH = 0.55
"""The same for a smooth fit."""
_PRIOR_IF_MAGNIFIED = 0.85
"""The same where the fit magnifies noise, so that too small a lambda costs far more than too large a one."""
_SMOOTH_SHARE, _SMOOTH_DOF = 0.05, 50
"""A fit with less dof / m and dof is smooth. Slowly drifting noise has most of its power there."""
_FEW = 1.5
"""The factor fades out while dof grows by less than this per log(lam), since so few components say little."""
_MILD = 1.5
"""With a `Term`: the most that correlation alone raises the factor to. It is also the most of all where A is the
identity, which magnifies no noise."""
_MODEL_ERROR, _WHITE = 1.5, -0.15
"""With a `Term`: the share of the signal's power that counts as noise, for each unit of correlation above that which a
good fit leaves of white noise."""
_GRID = 0.5
"""With a `Term` and more data than unknowns, as in tomography: that share, for the error of the grid at edges."""
_GAUSSIAN_KURTOSIS = 3.3
"""What a good fit leaves of Gaussian noise. The error of the grid sits in a few data, and so shows as more."""
_FAINT = 1.8
"""With a `Term`: a fit is mostly noise once its power for each degree of freedom is below this many variances."""
_FAINT_IF_COLOURED = 3.0
"""The same if the residual is correlated, behind a blur that magnifies whatever noise is fitted."""
_ONSET_OF_COLOUR = 0.05
"""The first gives way to the second as the correlation goes from minus this to plus this."""
MAGNIFYING_GAIN = 0.1
"""With a black box, colour counts only if A passes less than about this share of the power of white noise, as a blur
does. A mask or a reduction magnifies no noise, and a correlated residual is then more often signal."""
_COLOUR_IF_REGULARIZER = 4
"""The largest factor for a `Regularizer`, which a smooth JPEG needs. Far above the answer, the signal makes the
residual correlated and the criterion is nearly flat, so a factor without a limit would find false minima there."""
_COLOUR_IF_DETAILED = 1.8
"""The largest factor for a `Regularizer` whose fit is detailed. The next components to be fitted then lie at middle
frequencies, where correlated noise has less power than at low ones. The value suits real camera shake."""
_DETAILED_SHARE = 0.3
"""A fit is detailed once dof / m reaches this share."""
_DENOISING = 0.04
"""With a black box, where A is the identity: what the factor exceeds 1 by. As x nears the data, the residual
understates the noise by about this share, and the criterion is so flat that textbook GCV removes too little."""
_DENOISING_IF_DENOISER = 0.1
"""The same for a `Denoiser`. It blurs every edge a little, which GCV takes for noise."""
_STANDARD_ERRORS = 2
"""d components of noise have a power of d variances, give or take sqrt(2 d). The next components to be fitted must
stand out by this many such errors, so that among lambdas that chance cannot tell apart, the largest is taken."""
_MAGNIFYING_RATE = 0.55
"""The log odds of dof / m fall with log(lam) at a rate of 1 if A and M are alike, and at least 0.5 in denoising. A
slower fall shows that A hides fine detail, so that the fit magnifies noise."""
_MAGNIFYING_DOF = 60
"""A fit with fewer degrees of freedom is left to the guard for few data."""
_CHANCE_DOF = 12
"""Up to about this dof, single components of noise can pass for signal, so the guard charges more for each."""


@final
class GCV(ProbingRule):
    """Generalised cross-validation, the default rule: minimise m |Ax - b|^2 / (m - dof)^2, with safeguards.

    m is the number of data, and dof that of the degrees of freedom in the fit. The safeguards keep lambda from
    collapsing on coloured noise or few data. For few `Poisson` counts it holds a fifth of the data out instead, and
    minimises their deviance. The manual's page on the method has the formulas.

    Args:
        guard: the strength of the safeguard for few data. 0 turns off that and the one for colour, for textbook GCV.
        key: seeds the random vectors from which a large problem estimates dof. It has a fixed default.
        probes: their number, if it should not be the automatic one.

    Reference: G. H. Golub, M. Heath and G. Wahba, Technometrics 21(2), 1979.
    """

    guard: Scalar | float
    key: PRNGKeyArray | None
    probes: int | None = eqx.field(static=True)
    order: ClassVar[int] = 2
    _takes_several_lambdas: ClassVar[bool] = True
    _takes_held_out: ClassVar[bool] = True

    def __init__(self, guard: Any = 40.0, key: PRNGKeyArray | None = None, probes: int | None = None) -> None:
        self.probes = None if probes is None else count("probes", probes)
        # A plain number stays one, so that the default solver can be built without starting JAX.
        plain = isinstance(guard, int | float) and 0 <= guard < float("inf")
        self.guard, self.key = float(guard) if plain else number("guard", guard, zero=True), key

    def valid(self) -> Flag:
        return jnp.isfinite(self.guard) & (self.guard >= 0)

    def _value(self, m: Scalar, misfit: Scalar, dof: Scalar, residual_dof: Scalar) -> Scalar:
        chance = jnp.exp(self.guard / m * jnp.arctan(dof / _CHANCE_DOF))
        scarcity = (1 + (self.guard / 8 / residual_dof) ** 2) ** 2
        return m * (misfit / residual_dof / residual_dof) * chance * scarcity

    def objective(self, curve: Curve, lam: Scalar) -> Scalar:
        misfit, _, dof, residual_dof = curve.quantities(lam)
        value, held_out = self._value(curve.size, misfit, dof, safe_divisor(residual_dof)), curve.held_out(lam)
        return value if held_out is None else where(*held_out, value)

    def criterion(self, curve: Curve, lam: Scalar) -> Scalar:
        return curve.unit * (curve.unit * self.objective(curve, lam))

    def score_and_slope(self, curve: Curve, lam: Scalar) -> ScoreAndSlope:
        (misfit, _, dof, residual_dof), guarded, textbook = self._slopes(curve, lam)
        own = ScoreAndSlope(
            self._value(curve.size, misfit, dof, safe_divisor(residual_dof)), guarded, guarded - textbook
        )
        if (held_out := curve.held_out(lam)) is None:
            return own
        # A factor e in lambda frees d degrees of freedom, which move the score by the share of sqrt(d) data by chance.
        # It has to gain more than that, and at least one datum's share: with beads, the score falls for ever.
        rate, dof_rate = log_derivative(lambda lam: (jnp.log(curve.held_out(lam)[1]), curve.dof(lam)), lam)  # type: ignore[index]
        return select(held_out[0], ScoreAndSlope(held_out[1], rate - jnp.sqrt(1 + jnp.abs(dof_rate)) / curve.size), own)

    def _slopes(self, curve: Curve, lam: Scalar) -> tuple[tuple[Scalar, ...], Scalar, Scalar]:
        """The curve's quantities, and the slope with and without the allowance for colour.

        Lambda falls while the next components to be fitted have more power than noise would.

        GCV takes that to be the residual's variance. If the noise is coloured or A is inexact, it is more: modified GCV
        (D. J. Cummins, T. G. Filloon and D. Nychka, J. Amer. Statist. Assoc. 96, 2001) takes `_COLOUR` times as much,
        which is too much for white noise. Between those two slopes, the signal so far decides.
        """
        quantities, rates, correlation = jax.jvp(lambda lam: curve.with_correlation(lam), (lam,), (lam,), has_aux=True)
        penalty, (misfit, dof, residual_dof) = quantities[1], (safe_divisor(quantities[i]) for i in (0, 2, 3))
        # All slopes are those of a log(criterion), in log(lam). The first is that of `_value`.
        growth, dof_rate = rates[0] / misfit, -rates[2]
        of_chance = self.guard * _CHANCE_DOF / curve.size / (_CHANCE_DOF**2 + dof**2)
        of_scarcity = 4 * self.guard**2 / (self.guard**2 + (8 * residual_dof) ** 2)
        textbook = growth - (2 + of_scarcity) * rates[3] / residual_dof - of_chance * dof_rate
        textbook *= quantities[0] != 0
        signal = penalty / dof / (misfit / residual_dof)
        charge = 2 * dof_rate**3 / (dof_rate**2 + _FEW**2) / residual_dof

        slopes = _Slopes(textbook, charge, growth, signal, dof, residual_dof, dof_rate)
        if curve.quadratic and not curve.independent:
            guarded = _for_quadratic_penalty(curve, slopes)
        else:
            guarded = _for_edges_or_counts(curve, slopes, lam, correlation)
        return quantities, where(self.guard > 0, guarded, textbook), textbook

    def slope(self, curve: Curve, lam: Scalar) -> Scalar:
        return self._slopes(curve, lam)[1] if curve.held_out(lam) is None else self.score_and_slope(curve, lam).slope

    def bias(self, curve: Curve) -> Scalar:
        return self.guard / (20 * curve.size)

    def few_data_caution(self, curve: Curve, lam: Scalar, low: Scalar) -> Outcome:
        # If no closer fit scores worse without the guard, then the guard alone has called the residual noise.
        def never_worse() -> Flag:
            lams = lam * jnp.exp(jnp.linspace(0, 1, curve.points, dtype=lam.dtype) * (jnp.log(low) - jnp.log(lam)))
            values = jax.vmap(functools.partial(GCV(guard=0).objective, curve))(lams)
            return jnp.nanmax(values) <= values[0] * (1 + 100 * eps(lam))

        # The residual is over 1% of what there is to fit, and a closer fit could remove most of it.
        least, misfit, most = jax.vmap(curve.misfit)(jnp.stack([low, lam, lam / eps(lam) ** 0.5]))
        matters = (misfit > 1e-4 * most) & (least < misfit / 2)
        return flag(when(matters, never_worse, literal(False)) | (curve.residual_dof(lam) < 1), Code.TOO_FEW_DATA)


class _Slopes(NamedTuple):
    """What the safeguards know at one lambda. Rates and slopes are in log(lam)."""

    textbook: Scalar
    charge: Scalar
    """The part of that slope that is the price of the degrees of freedom."""
    growth: Scalar
    """The rate of log(misfit)."""
    signal: Scalar
    """The signal's power for each degree of freedom, over the residual's variance."""
    dof: Scalar
    residual_dof: Scalar
    dof_rate: Scalar
    """The rate at which dof falls."""

    def modified(self, factor: Scalar | float) -> Scalar:
        """The slope if each degree of freedom is charged `factor` times as much."""
        return self.textbook - (factor - 1) * self.charge

    @property
    def margin(self) -> Scalar:
        """For chance. A degree of freedom costs two variances, so a standard error adds 1 / sqrt(2 d) to the factor."""
        return _STANDARD_ERRORS * self.charge * (4 * self.dof_rate**2 + 1) ** -0.25


def _lesser(a: Any, b: Any) -> Scalar:
    """`jnp.minimum`, whose derivative would take several times as long to compile."""
    return where(a < b, a, b)


def _between(value: Any, low: Any, high: Any) -> Scalar:
    return _lesser(where(value < low, low, value), high)


def _for_quadratic_penalty(curve: Curve, s: _Slopes) -> Scalar:
    """The prior expects each degree of freedom to add as much to x'Mx as those before it."""
    smooth = 1 / (1 + (s.dof / (_SMOOTH_SHARE * curve.size)) ** 2 + (s.dof / _SMOOTH_DOF) ** 2)
    magnified = _magnification(s.dof, s.residual_dof, s.dof_rate)
    prior = _PRIOR + magnified * (_PRIOR_IF_MAGNIFIED - _PRIOR)
    prior += smooth * (_PRIOR_IF_SMOOTH - prior)
    wanted = 2 * prior * s.signal * s.dof_rate / s.residual_dof - s.growth
    least = s.modified(_COLOUR + smooth * (_COLOUR_IF_SMOOTH - _COLOUR))
    return _between(wanted, least, s.textbook) - magnified * s.margin


def _for_edges_or_counts(curve: Curve, s: _Slopes, lam: Scalar, correlation: Scalar | float) -> Scalar:
    blur, kurtosis = 1 - curve.noise_gain, curve.kurtosis(lam)
    if curve.black_box:
        wanted = s.modified(_factor_for_black_box(curve, s, correlation))
        behind_blur = 1 if curve.independent else _COLOUR if curve.denoiser else _COLOUR_IF_REGULARIZER
        most = _MILD + blur * (behind_blur - _MILD)
    elif curve.independent:  # Counts share no noise, so the residual's colour says nothing.
        wanted = s.textbook if curve.quadratic else s.signal / _FAINT - 1
        most = _MILD + blur * (1 - _MILD)
    else:  # An inexact A leaves an error in proportion to the signal, which shows as correlation.
        excess = _between(_MODEL_ERROR * blur * (correlation - _WHITE) * s.signal, 0, _MILD - 1)
        # With more data than unknowns, a good fit leaves even white noise a little correlated.
        colour = _colour(correlation) if kurtosis is None else 0
        faint = _FAINT + (_FAINT_IF_COLOURED - _FAINT) * blur * colour
        wanted = _lesser(s.textbook - excess * s.charge, s.signal / faint - 1)
        most = _MILD + blur * (_COLOUR - _MILD)
    if curve.robust:  # The median residual collapses once x can pass through half of the data.
        wanted = _lesser(wanted, s.modified(1 + (s.dof / s.residual_dof / 2) ** 2))
    if kurtosis is not None:
        factor = 1 + kurtosis - _GAUSSIAN_KURTOSIS
        wanted = _lesser(wanted, s.modified(factor if curve.black_box else _lesser(_GRID * s.signal, factor)))
    guarded = _between(wanted, s.modified(most), s.textbook)
    return guarded if curve.independent else guarded - blur * blur * s.margin


def _factor_for_black_box(curve: Curve, s: _Slopes, correlation: Scalar | float) -> Scalar | float:
    """Its penalty says nothing of the signal's power, so the residual's correlation alone shows colour."""
    factor = 1 + (_DENOISING_IF_DENOISER if curve.denoiser else _DENOISING) * curve.noise_gain**2
    if curve.independent:
        return factor
    magnifies = 1 / (1 + (curve.noise_gain / MAGNIFYING_GAIN) ** 4)
    if curve.denoiser:  # A denoiser leaves some of the signal in the residual, which would pass for colour.
        return factor + (_MILD - 1) * magnifies * _colour(correlation)
    # A fit with the share d of the degrees of freedom lowers the correlation of the noise by about d (1 - d).
    of_noise = correlation + s.dof * s.residual_dof / curve.size**2
    # Autoregressive noise with the correlation c along both axes has ((1 + c) / (1 - c))^2 times its mean power at low
    # frequencies. Those are the ones that pass the blur.
    c = _between(of_noise - _ONSET_OF_COLOUR, 0, 1 - _ONSET_OF_COLOUR)
    power = ((1 + c) / (1 - c)) ** 2
    detail = _lesser(s.dof / curve.size / _DETAILED_SHARE, 1)
    most = _COLOUR_IF_REGULARIZER + detail * (_COLOUR_IF_DETAILED - _COLOUR_IF_REGULARIZER)
    return factor + magnifies * (_lesser(power, most) - 1)


def _colour(correlation: Scalar | float) -> Scalar:
    """0 if the residual is what a good fit leaves of white noise, and 1 if it is plainly correlated."""
    return _between(0.5 + correlation / (2 * _ONSET_OF_COLOUR), 0, 1)


def _magnification(dof: Scalar, residual_dof: Scalar, dof_rate: Scalar) -> Scalar:
    """Near 1 if the fit magnifies noise, as in deblurring. Near 0 in denoising, where a larger lambda only blurs."""
    odds_rate = jnp.abs(dof_rate / dof + dof_rate / residual_dof) + eps(dof)
    is_ill_posed = lax.logistic(-8 * jnp.log(odds_rate / _MAGNIFYING_RATE))
    return is_ill_posed * lax.logistic(4 * jnp.log(jnp.abs(dof) / _MAGNIFYING_DOF))
