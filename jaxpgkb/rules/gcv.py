"""Generalised cross-validation (GCV), with safeguards for coloured noise, few data and few counts.

Textbook GCV minimises m |Ax - b|^2 / (m - dof)^2, for m data and a fit with dof degrees of freedom. In effect it lowers
lambda until the next components to be fitted have no more power than the variance of the residual. Coloured noise and
an inexact A give those components more power than that, so that lambda collapses. Modified GCV stops at a fixed
multiple of the variance, called the inflation factor here, and so stops too soon on white noise.

This rule finds a zero of a slope that lies between the slope of GCV and that of modified GCV, both taken in log(lam). A
lower slope moves the zero to a larger lambda. Each safeguard proposes a slope. Some proposals are not derivatives of
anything, and only their sign and their zero matter. The proposal is clipped to lie between the two slopes, and a margin
for chance is subtracted. If there are several zeros, the values of the criterion rank them.

The proposal depends on the penalty. With a quadratic one, it follows from the power of the signal fitted so far. With a
`Term`, which is a built-in penalty such as total variation, the correlation and the kurtosis of the residual also
count. So they do with a black-box prior, which is a user's function: a `Regularizer` if it is a penalty R(x), or a
`Denoiser`.

Two more safeguards are separate from the one for colour. For few data, the criterion is multiplied by a guard. For few
Poisson counts, the criterion is replaced by the deviance of data that were held out of the fit.

docs/method.md has the formulas, and docs/results.md has the data behind the constants.

References: G. H. Golub, M. Heath and G. Wahba, Technometrics 21(2), 1979; D. J. Cummins, T. G. Filloon and D. Nychka,
J. Amer. Statist. Assoc. 96, 2001.
"""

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

_INFLATION = 3
"""Modified GCV allows the noise in the next components to be fitted this many times its mean power."""
_INFLATION_IF_SMOOTH = 9
"""A smooth fit has this larger inflation factor, since slowly drifting noise is strongest there."""
_PENALTY_RATIO = 1.2
"""The next components to be fitted count as noise once their penalty is this many times the mean penalty of the degrees
of freedom fitted so far. A smaller ratio gives a larger lambda."""
_PENALTY_RATIO_IF_SMOOTH = 0.55
"""This ratio replaces `_PENALTY_RATIO` for a smooth fit."""
_PENALTY_RATIO_IF_MAGNIFIED = 0.85
"""This ratio replaces `_PENALTY_RATIO` where the fit magnifies noise, since too small a lambda then costs far more than
too large a one."""
_SMOOTH_SHARE = 0.05
"""A smooth fit has dof / m below this share. Slowly drifting noise has most of its power in such a fit."""
_SMOOTH_DOF = 50
"""A smooth fit also has fewer degrees of freedom than this, however many data there are."""
_FADING_DOF_RATE = 1.5
"""The inflation fades out where dof changes by less than this per unit of log(lam), since so few components say
little."""
_MILD_INFLATION = 1.5
"""With a `Term`, correlation alone raises the inflation factor at most to this value. This is also the largest factor
where A is the identity, which magnifies no noise."""
_MODEL_ERROR_SHARE = 1.5
"""With a `Term`, this share of the signal's power counts as noise for each unit of correlation above
`_WHITE_CORRELATION`. It allows for an inexact A."""
_WHITE_CORRELATION = -0.15
"""A good fit to data with white noise leaves this correlation between neighbours in the residual."""
_GRID_ERROR_SHARE = 0.5
"""With a `Term` and more data than unknowns, as in tomography, this share of the signal's power may count as noise. It
allows for the error of the grid at edges."""
_GAUSSIAN_KURTOSIS = 3.3
"""A good fit to data with Gaussian noise leaves a residual of this kurtosis. The error of the grid sits in a few data,
and so shows as a higher kurtosis."""
_LEAST_SIGNAL = 1.8
"""With a `Term`, a fit is mostly noise once its power for each degree of freedom is below this many variances."""
_LEAST_SIGNAL_IF_COLOURED = 3.0
"""This threshold replaces `_LEAST_SIGNAL` if the residual is correlated and A is a blur, which magnifies whatever noise
is fitted."""
_ONSET_OF_COLOUR = 0.05
"""The residual goes from white to coloured as its correlation goes from minus this value to plus this value."""
MAGNIFYING_GAIN = 0.1
"""With a black-box prior, colour counts only if A passes less than about this share of the power of white noise, as a
blur does. A mask or a reduction magnifies no noise, and a correlated residual is then more often signal."""
_INFLATION_IF_REGULARIZER = 4
"""The inflation factor for a `Regularizer` is at most this value, which a smooth JPEG needs. Far above the best lambda,
the signal makes the residual correlated and the criterion is nearly flat, so a factor without a limit would find false
minima there."""
_INFLATION_IF_DETAILED = 1.8
"""The inflation factor for a `Regularizer` is at most this value if the fit is detailed. The next components to be
fitted then lie at middle frequencies, where correlated noise has less power than at low ones. The value suits real
camera shake."""
_DETAILED_SHARE = 0.3
"""A fit counts as detailed once dof / m reaches this share."""
_DENOISING_EXCESS = 0.04
"""With a black-box prior, where A is the identity, the inflation factor exceeds 1 by this much. As x nears the data,
the residual understates the noise by about this share, and the criterion is so flat that textbook GCV removes too
little."""
_DENOISING_EXCESS_IF_DENOISER = 0.1
"""This excess replaces `_DENOISING_EXCESS` for a `Denoiser`, which blurs every edge a little. GCV takes that blur for
noise."""
_STANDARD_ERRORS = 2
"""d components of noise have a power of d variances, give or take sqrt(2 d). The next components to be fitted must
stand out by this many such errors, so that among lambdas that chance cannot tell apart, the largest is taken."""
_MAGNIFYING_RATE = 0.55
"""A fit magnifies noise if the log odds of dof / m fall with log(lam) more slowly than this, which shows that A hides
fine detail. The rate is 1 if A and M are alike. In denoising with first differences, it is near 1 for a picture, and
0.5 for a signal, which thus lies on the border."""
_MAGNIFYING_DOF = 60
"""A fit with fewer degrees of freedom than this does not count as magnifying noise, and is left to the guard for few
data."""
_CHANCE_DOF = 12
"""Up to about this dof, single components of noise can pass for signal, so the guard charges more for each."""
_GUARD_PER_RESIDUAL_DOF = 8
"""The guard penalises a fit that leaves the residual fewer degrees of freedom than `guard` over this, which is 5 by
default. So few cannot estimate the variance."""
_GUARD_PER_BIAS = 20
"""Rival minima are ranked by their values over lam to the power `guard` / (this m). That is 2 / m by default, the cost
of one degree of freedom for each factor of e in lambda."""


@final
class GCV(ProbingRule):
    """Generalised cross-validation, the default rule: minimise m |Ax - b|^2 / (m - dof)^2, with safeguards.

    m is the number of data, and dof is the number of degrees of freedom. The safeguards keep lambda from
    collapsing on coloured noise or few data. For few `Poisson` counts it holds a fifth of the data out instead, and
    minimises their deviance. The manual's page on the method has the formulas.

    Args:
        guard: the strength of the safeguard for few data. 0 gives textbook GCV, with no safeguard for few data or
            for colour. Data are still held out for few counts.
        key: seeds the random vectors from which a large problem estimates dof. It has a fixed default.
        probes: the number of those vectors. None chooses it automatically.

    Reference: G. H. Golub, M. Heath and G. Wahba, Technometrics 21(2), 1979.
    """

    guard: Scalar | float
    key: PRNGKeyArray | None
    probes: int | None = eqx.field(static=True)
    order: ClassVar[int] = 2  # The slope takes one derivative of x in lambda, and its own derivative a second.
    _takes_several_lambdas: ClassVar[bool] = True
    _takes_held_out: ClassVar[bool] = True

    def __init__(self, guard: Any = 40.0, key: PRNGKeyArray | None = None, probes: int | None = None) -> None:
        self.probes = None if probes is None else count("probes", probes)
        # A Python number is not made an array, so that the default solver can be built without starting JAX.
        is_python_number = isinstance(guard, int | float) and 0 <= guard < float("inf")
        self.guard = float(guard) if is_python_number else number("guard", guard, zero=True)
        self.key = key

    def valid(self) -> Flag:
        return jnp.isfinite(self.guard) & (self.guard >= 0)

    def _value(self, m: Scalar, misfit: Scalar, dof: Scalar, residual_dof: Scalar) -> Scalar:
        """Return the GCV function, times the two factors of the guard for few data."""
        # The factor `chance` charges more for the first degrees of freedom, and `scarcity` penalises fits that leave
        # almost none to the residual.
        chance = jnp.exp(self.guard / m * jnp.arctan(dof / _CHANCE_DOF))
        scarcity = (1 + (self.guard / _GUARD_PER_RESIDUAL_DOF / residual_dof) ** 2) ** 2
        return m * (misfit / residual_dof / residual_dof) * chance * scarcity

    def objective(self, curve: Curve, lam: Scalar) -> Scalar:
        misfit, _, dof, residual_dof = curve.quantities(lam)
        value = self._value(curve.size, misfit, dof, safe_divisor(residual_dof))
        held_out = curve.held_out(lam)
        return value if held_out is None else where(*held_out, value)

    def criterion(self, curve: Curve, lam: Scalar) -> Scalar:
        return curve.unit * (curve.unit * self.objective(curve, lam))

    def score_and_slope(self, curve: Curve, lam: Scalar) -> ScoreAndSlope:
        (misfit, _, dof, residual_dof), guarded, uninflated = self._slopes(curve, lam)
        value = self._value(curve.size, misfit, dof, safe_divisor(residual_dof))
        # The drag makes rival zeros rank by the integral of the safeguarded slope, and not by `value` alone.
        without_holding_out = ScoreAndSlope(value, guarded, drag=guarded - uninflated)
        if (held_out := curve.held_out(lam)) is None:
            return without_holding_out
        is_held_out, deviance = held_out
        # slope = d log(deviance) / d log(lam) - sqrt(1 + k) / m,  where k = |d dof / d log(lam)|
        # Fitting k more components changes log(deviance) by about sqrt(k) / m by chance, and a smaller lambda has to
        # gain more than that. The 1 ends the search on an image of point sources, whose deviance falls for ever.
        rate, dof_rate = log_derivative(lambda lam: (jnp.log(curve.held_out(lam)[1]), curve.dof(lam)), lam)  # type: ignore[index]
        slope = rate - jnp.sqrt(1 + jnp.abs(dof_rate)) / curve.size
        return select(is_held_out, ScoreAndSlope(deviance, slope), without_holding_out)

    def _slopes(self, curve: Curve, lam: Scalar) -> tuple[tuple[Scalar, ...], Scalar, Scalar]:
        """Return `curve.quantities`, the slope with the safeguard for colour, and the slope without that safeguard."""
        quantities, rates, correlation = jax.jvp(lambda lam: curve.with_correlation(lam), (lam,), (lam,), has_aux=True)
        raw_misfit, penalty, raw_dof, raw_residual_dof = quantities
        misfit, dof, residual_dof = map(safe_divisor, (raw_misfit, raw_dof, raw_residual_dof))
        misfit_rate, _, signed_dof_rate, residual_dof_rate = rates
        growth = misfit_rate / misfit
        dof_rate = -signed_dof_rate

        # uninflated = d log(`_value`) / d log(lam), with one term for each factor of the guard
        of_chance = self.guard * _CHANCE_DOF / curve.size / (_CHANCE_DOF**2 + dof**2)
        of_scarcity = 4 * self.guard**2 / (self.guard**2 + (_GUARD_PER_RESIDUAL_DOF * residual_dof) ** 2)
        uninflated = growth - (2 + of_scarcity) * residual_dof_rate / residual_dof - of_chance * dof_rate
        uninflated *= raw_misfit != 0
        signal = penalty / dof / (misfit / residual_dof)
        charge = 2 * dof_rate**3 / (dof_rate**2 + _FADING_DOF_RATE**2) / residual_dof

        slopes = _Slopes(uninflated, charge, growth, signal, dof, residual_dof, dof_rate)
        if curve.quadratic and not curve.independent:
            guarded = _slope_for_quadratic_penalty(curve, slopes)
        else:
            guarded = _slope_for_other_problems(curve, slopes, lam, correlation)
        return quantities, where(self.guard > 0, guarded, uninflated), uninflated

    def slope(self, curve: Curve, lam: Scalar) -> Scalar:
        return self._slopes(curve, lam)[1] if curve.held_out(lam) is None else self.score_and_slope(curve, lam).slope

    def bias(self, curve: Curve) -> Scalar:
        """Return the power of lambda by which rival minima are ranked, so that of two nearly equal ones the larger
        lambda wins.
        """
        return self.guard / (_GUARD_PER_BIAS * curve.size)

    def few_data_caution(self, curve: Curve, lam: Scalar, low: Scalar) -> Outcome:
        """Return `TOO_FEW_DATA` if only the guard calls the residual noise, or if m - dof is below 1."""

        def never_worse() -> Flag:
            """Return whether no lambda from `lam` down to `low` scores worse than `lam` without the guard."""
            lams = lam * jnp.exp(jnp.linspace(0, 1, curve.points, dtype=lam.dtype) * (jnp.log(low) - jnp.log(lam)))
            values = jax.vmap(functools.partial(GCV(guard=0).objective, curve))(lams)
            return jnp.nanmax(values) <= values[0] * (1 + 100 * eps(lam))

        # The residual matters if it is over 1% of what there is to fit, and a closer fit could remove most of it.
        least, misfit, most = jax.vmap(curve.misfit)(jnp.stack([low, lam, lam / eps(lam) ** 0.5]))
        matters = (misfit > 1e-4 * most) & (least < misfit / 2)
        return flag(when(matters, never_worse, literal(False)) | (curve.residual_dof(lam) < 1), Code.TOO_FEW_DATA)


class _Slopes(NamedTuple):
    """The quantities that the safeguards use at one lambda. Rates and slopes are derivatives in log(lam)."""

    uninflated: Scalar
    """The slope of log(criterion), with the guard for few data but no safeguard for colour."""
    charge: Scalar
    """One unit of inflation lowers the slope by this much. It is the term 2 d / (m - dof) of the uninflated slope,
    faded out where d = `dof_rate` is small."""
    growth: Scalar
    """The logarithm of the misfit grows at this rate."""
    signal: Scalar
    """The signal is the power for each degree of freedom, lam x'Mx / dof, over the residual's variance."""
    dof: Scalar
    residual_dof: Scalar
    dof_rate: Scalar
    """The degrees of freedom fall at this rate, which is d in the formulas."""

    def modified(self, factor: Scalar | float) -> Scalar:
        """Return the slope of modified GCV, which charges `factor` times as much for each degree of freedom."""
        return self.uninflated - (factor - 1) * self.charge

    @property
    def margin(self) -> Scalar:
        """The amount by which the slope is lowered to allow for chance.

        A degree of freedom costs two variances, so one standard error adds 1 / sqrt(2 d) to the inflation factor.
        """
        return _STANDARD_ERRORS * self.charge * (4 * self.dof_rate**2 + 1) ** -0.25


def _lesser(a: Any, b: Any) -> Scalar:
    """Return the lesser of a and b. The derivative of `jnp.minimum` would take several times as long to compile."""
    return where(a < b, a, b)


def _between(value: Any, low: Any, high: Any) -> Scalar:
    """Return `value` clipped to [low, high], or `high` if the limits cross."""
    return _lesser(where(value < low, low, value), high)


def _slope_for_quadratic_penalty(curve: Curve, slopes: _Slopes) -> Scalar:
    """Return the safeguarded slope for a quadratic penalty and noise that may be coloured.

    The prior expects each degree of freedom to add as much to x'Mx as those before it, and noise adds more. The slope
    that tests this is kept between the modified and the uninflated slopes.
    """
    smooth = 1 / (1 + (slopes.dof / (_SMOOTH_SHARE * curve.size)) ** 2 + (slopes.dof / _SMOOTH_DOF) ** 2)
    magnified = _magnification(slopes.dof, slopes.residual_dof, slopes.dof_rate)
    ratio = _PENALTY_RATIO + magnified * (_PENALTY_RATIO_IF_MAGNIFIED - _PENALTY_RATIO)
    ratio += smooth * (_PENALTY_RATIO_IF_SMOOTH - ratio)
    # proposed = 2 ratio (lam x'Mx / misfit) d / dof - growth
    # This is negative if the next d components add more than 2 ratio times the mean penalty of those before them.
    proposed = 2 * ratio * slopes.signal * slopes.dof_rate / slopes.residual_dof - slopes.growth
    modified = slopes.modified(_INFLATION + smooth * (_INFLATION_IF_SMOOTH - _INFLATION))
    return _between(proposed, modified, slopes.uninflated) - magnified * slopes.margin


def _slope_for_other_problems(curve: Curve, slopes: _Slopes, lam: Scalar, correlation: Scalar | float) -> Scalar:
    """Return the safeguarded slope for a `Term`, a black-box prior, or counts.

    Each case proposes a slope and a largest inflation factor. The proposal is then kept between the modified slope with
    that factor and the uninflated slope.
    """
    blur = 1 - curve.noise_gain  # The blur is 0 for the identity, and near 1 for a wide blur.
    kurtosis = curve.kurtosis(lam)
    if curve.black_box:
        proposed = slopes.modified(_inflation_for_black_box(curve, slopes, correlation))
        if not (curve.denoiser or curve.independent) and kurtosis is None:
            # Fitting the noise of a JPEG takes the correlation away, so a weak signal has to stop the fit before that.
            least_if_coloured = _LEAST_SIGNAL_IF_COLOURED * _is_blur(curve) * _colour(correlation)
            proposed = _lesser(proposed, slopes.signal / (least_if_coloured + eps(lam)) - 1)
        limit_for_prior = _INFLATION if curve.denoiser else _INFLATION_IF_REGULARIZER
        behind_blur = 1 if curve.independent else limit_for_prior
        largest_factor = _MILD_INFLATION + blur * (behind_blur - _MILD_INFLATION)
    elif curve.independent:  # Counts share no noise, so the residual's colour says nothing.
        proposed = slopes.uninflated if curve.quadratic else slopes.signal / _LEAST_SIGNAL - 1
        largest_factor = _MILD_INFLATION + blur * (1 - _MILD_INFLATION)
    else:  # An inexact A leaves an error in proportion to the signal, which shows as correlation.
        model_error = _MODEL_ERROR_SHARE * blur * (correlation - _WHITE_CORRELATION) * slopes.signal
        excess = _between(model_error, 0, _MILD_INFLATION - 1)
        # With more data than unknowns, a good fit leaves even white noise a little correlated.
        colour = _colour(correlation) if kurtosis is None else 0
        least_signal = _LEAST_SIGNAL + (_LEAST_SIGNAL_IF_COLOURED - _LEAST_SIGNAL) * blur * colour
        proposed = _lesser(slopes.uninflated - excess * slopes.charge, slopes.signal / least_signal - 1)
        largest_factor = _MILD_INFLATION + blur * (_INFLATION - _MILD_INFLATION)
    if curve.robust:  # The median residual collapses once x can pass through half of the data.
        proposed = _lesser(proposed, slopes.modified(1 + (slopes.dof / slopes.residual_dof / 2) ** 2))
    if kurtosis is not None:  # The error of the grid at edges shows as excess kurtosis.
        factor = 1 + kurtosis - _GAUSSIAN_KURTOSIS
        if not curve.black_box:
            factor = _lesser(_GRID_ERROR_SHARE * slopes.signal, factor)
        proposed = _lesser(proposed, slopes.modified(factor))
    guarded = _between(proposed, slopes.modified(largest_factor), slopes.uninflated)
    return guarded if curve.independent else guarded - blur * blur * slopes.margin


def _inflation_for_black_box(curve: Curve, slopes: _Slopes, correlation: Scalar | float) -> Scalar | float:
    """Return the inflation factor for a black-box prior.

    The penalty of such a prior may be small whatever the signal, and would then stop the fit too soon on white noise.
    So the factor follows the residual's correlation, and the caller consults the penalty only if the residual is
    coloured.
    """
    factor = 1 + (_DENOISING_EXCESS_IF_DENOISER if curve.denoiser else _DENOISING_EXCESS) * curve.noise_gain**2
    if curve.independent:
        return factor
    magnifies = _is_blur(curve)
    if curve.denoiser:  # A denoiser leaves some of the signal in the residual, which would pass for colour.
        return factor + (_MILD_INFLATION - 1) * magnifies * _colour(correlation)
    # A fit with dof / m = h lowers the correlation of the noise by about h (1 - h).
    of_noise = correlation + slopes.dof * slopes.residual_dof / curve.size**2
    # Autoregressive noise with the correlation c along both axes has ((1 + c) / (1 - c))^2 times its mean power at low
    # frequencies. Those are the ones that pass the blur.
    c = _between(of_noise - _ONSET_OF_COLOUR, 0, 1 - _ONSET_OF_COLOUR)
    power = ((1 + c) / (1 - c)) ** 2
    detail = _lesser(slopes.dof / curve.size / _DETAILED_SHARE, 1)
    largest_factor = _INFLATION_IF_REGULARIZER + detail * (_INFLATION_IF_DETAILED - _INFLATION_IF_REGULARIZER)
    return factor + magnifies * (_lesser(power, largest_factor) - 1)


def _is_blur(curve: Curve) -> Scalar | float:
    """Return nearly 1 if A passes less than `MAGNIFYING_GAIN` of white noise, and nearly 0 otherwise.

    Unlike 1 - `noise_gain`, this sharp switch is nearly 0 for a mask or a reduction in size.
    """
    return 1 / (1 + (curve.noise_gain / MAGNIFYING_GAIN) ** 4)


def _colour(correlation: Scalar | float) -> Scalar:
    """Return 0 for the residual of a good fit to white noise, rising to 1 for a clearly correlated residual."""
    return _between(0.5 + correlation / (2 * _ONSET_OF_COLOUR), 0, 1)


def _magnification(dof: Scalar, residual_dof: Scalar, dof_rate: Scalar) -> Scalar:
    """Return nearly 1 if the fit magnifies noise, as in deblurring, and nearly 0 where a larger lambda only blurs x.

    This measure serves quadratic penalties, since it needs only the curve. The curve of a regularisation path also has
    A's `noise_gain`, which measures the same thing directly.
    """
    # odds_rate = |d log(dof / (m - dof)) / d log(lam)|
    odds_rate = jnp.abs(dof_rate / dof + dof_rate / residual_dof) + eps(dof)
    is_ill_posed = lax.logistic(-8 * jnp.log(odds_rate / _MAGNIFYING_RATE))
    return is_ill_posed * lax.logistic(4 * jnp.log(jnp.abs(dof) / _MAGNIFYING_DOF))
