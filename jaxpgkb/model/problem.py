"""One sample of a request as a plain problem: checked, centred and scaled."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import Flag, Scalar, Vector, abs2, constant, dot, eps, magnitude, nonzero, norm, safe_norm, scattered
from ..operators.algebra import Congruent
from ..operators.base import Operator, Structure
from ..operators.terms import Features, Term
from ..status import Code, Outcome, flag, worst
from .checks import check_arrays, check_operator, check_penalty, eigenvalues, survey, survey_diagonal
from .fidelity import Fidelity
from .request import Arrays, Request
from .system import System

_EVEN = 0.5
"""The evenness of A from which on Newton's method is accurate enough for a third derivative."""
_LAGGED_SHARE = 0.03
"""Fitted with `Term.boost` to the true slope of dof, on photographs, signals and spike trains under blurs."""
_SEEN = 1e-3
"""A pedestal is taken out only if A keeps this share of a constant, beside what it keeps of noise."""
_LAMBDA_RANGE = 0.45
"""The share of a dtype's exponents in which lambda keeps its units. The rest is room for the search."""


class Units(eqx.Module):
    """The user's x is `x` times ours, and likewise for lambda. Our M is `m` M `m`.

    `lam` is 1, so that rules see the user's lambda, unless that is too extreme for the dtype.
    """

    x: Scalar
    lam: Scalar
    m: Scalar


class Problem(eqx.Module):
    """The user's problem in (x - `centre`) / `units.x`. If it is not quadratic, `system` is its first model."""

    system: System
    units: Units
    centre: Vector | None
    """The prior mean, plus any pedestal."""
    fidelity: Fidelity
    term: Term | None
    bounds: tuple[Vector, Vector] | None
    guess: Vector
    """Where `system` is linearised."""
    x0: Vector | None
    lam0: Scalar | None
    """With `x0`, a warm start."""
    even: Flag
    """Whether A passes most components of x about equally, as in denoising."""
    sound: Flag
    """False if the input has failed its checks, so that no work should be done."""
    structures: tuple[Structure, Structure] = eqx.field(static=True)
    """Of the A and M in `system`."""

    @property
    def reweighted(self) -> bool:
        return self.term is not None or self.fidelity.noise is not None

    @property
    def quadratic(self) -> bool:
        return not self.reweighted and self.bounds is None

    def fixed(self) -> "Problem":
        """The problem with no derivatives, and so with no pull from its pedestal."""
        return constant(dataclasses.replace(self, system=self.system.homogeneous()))

    def at(self, x: Vector, scale: Scalar | None = None) -> System:
        """The quadratic problem with all weights frozen at x. Its gradient there is the true one."""
        system = self.system
        if self.fidelity.noise is not None:
            A, b = self.fidelity.least_squares(self.fidelity.fit(x, scale).weights)
            system = dataclasses.replace(system, A=A, b=b)
        if self.term is not None:
            system = system.with_penalty(Congruent(self.term.linearize(self.units.x * x), self.units.m))
        return system

    def curvature(self, x: Vector, flux: Features | None = None) -> Operator:
        """The Hessian of the penalty, as in `Term.newton`."""
        assert self.term is not None
        return Congruent(self.term.newton(self.units.x * x, flux).operator(), self.units.m)

    def stiffening(self, x: Vector, flux: Features | None, change: Vector) -> "Stiffening":
        """The change in `curvature` per log(lam), while x moves along `change`.

        The true one hangs on the few sites that are just turning flat. Unless A is `even`, no affordable solve places
        those, so a model stands in: the Hessian boosts the effect of lambda, and gains a little on the lagged M.
        """
        return Stiffening(x.shape, x.shape, self, x, flux, change)

    def newton(self, x: Vector, flux: Features | None = None) -> System:
        """The same with that Hessian as M, tilted so that the penalty and its gradient at x stay as they are."""
        system = self.at(x)
        if self.term is None:
            return system
        pull, H = system.M.mv(x), self.curvature(x, flux)
        tilt = pull - H.mv(x)
        return dataclasses.replace(system.with_penalty(H), tilt=tilt, level=-dot(x, tilt))

    def predict(self, x: Vector, flux: Features | None, moved: Vector) -> Features | None:
        """The flux that the model at x predicts for `moved`."""
        return self.term and self.term.newton(self.units.x * x, flux).flux(self.units.x * moved)  # type: ignore[return-value]

    def clip(self, x: Vector) -> Vector:
        return x if self.bounds is None else jnp.clip(x, *self.bounds)


class Stiffening(Operator):
    problem: Problem
    x: Vector
    flux: Features | None
    change: Vector

    @property
    def boost(self) -> Scalar:
        """As in `Bend`. What it accounts for is left out of the products."""
        assert self.problem.term is not None
        return jnp.where(self.problem.even, 1, self.problem.term.boost).astype(self.x.dtype)

    def mv(self, x: Vector) -> Vector:
        def product(moved: Vector) -> Vector:
            flux = None if self.flux is None else self.flux + self._flux(moved) - self._flux(self.x)
            return self.problem.curvature(moved, flux).mv(x)

        def modelled() -> Vector:
            return _LAGGED_SHARE * (self.problem.at(self.x).M.mv(x) - self.problem.curvature(self.x, self.flux).mv(x))

        return lax.cond(self.problem.even, lambda: jax.jvp(product, (self.x,), (self.change,))[1], modelled)

    def _flux(self, moved: Vector) -> Any:
        return self.problem.predict(self.x, self.flux, moved)


def _first_estimate(A: Operator, b: Vector) -> Vector:
    """One step of steepest descent: blurred, but of the size of x."""
    direction = A.rmv(b)
    return direction * (norm(direction) / nonzero(norm(A.mv(direction)))) ** 2


def _units(a_norm: Scalar, m_norm: Scalar, x_unit: Scalar) -> Units:
    limit = _LAMBDA_RANGE * math.log(jnp.finfo(a_norm.dtype).max)
    log_scale = 2 * jnp.log(a_norm) - jnp.log(m_norm)
    excess = log_scale - jnp.clip(log_scale, -limit, limit)
    return Units(x_unit, jnp.exp(excess), jnp.exp(excess / 2) / a_norm)


def _of_constant(values: Vector, like: Vector) -> Scalar:
    """A constant is the first vector of both transforms."""
    return values.ravel()[0] if jnp.iscomplexobj(like) else values.ravel()[0].real


def _pedestal(request: Request, fidelity: Fidelity) -> tuple[Scalar, Vector, Vector | None]:
    """The constant x that fits best, if the penalty ignores constants; its image; and M times a constant.

    Left in, it would use up the digits of float32 and loosen every relative tolerance.
    """
    M, (A, b) = request.M, constant(fidelity.least_squares(fidelity.first_weights()))
    ones, noise = jnp.ones(A.in_shape, b.dtype), scattered(A.in_shape, b.dtype)
    gains = eigenvalues(fidelity.A, request.structures[0], b.dtype) if request.plain else None
    image = fidelity.A.mv(ones) if gains is None else ones * _of_constant(gains, b)
    seen = A.mv(ones) if fidelity.columns is not None or fidelity.noise is not None else constant(image)
    size = nonzero(safe_norm(seen))
    height = jnp.vdot(seen / size, b, precision="highest") / size
    usual = safe_norm(A.mv(noise) if gains is None else constant(gains))
    wanted = size > _SEEN * jnp.maximum(usual, safe_norm(constant(image)) * (fidelity.columns is not None))
    if request.structures[1].flat or not isinstance(M, Operator):
        return jnp.where(wanted, height, 0), image, None
    values = eigenvalues(M, request.structures[1], b.dtype)
    pull = M.mv(ones) if values is None else ones * _of_constant(values, b)
    wanted &= constant(safe_norm(pull) <= eps(b) * safe_norm(M.mv(noise) if values is None else values))
    return jnp.where(wanted, height, 0), image, pull - constant(pull)


def _centred(request: Request, arrays: Arrays, levelled: bool) -> tuple[Fidelity, Vector | None, Any]:
    """The misfit of x - centre; that centre; and the pull of the pedestal, which is zero but has a derivative."""
    whiten = request.whiten and request.whiten.prepared()
    fidelity, centre, pedestal = (
        Fidelity.of(request.A.prepared(), arrays, whiten, request.noise),
        arrays.prior_mean,
        None,
    )
    if centre is not None:
        fidelity = dataclasses.replace(fidelity, b=fidelity.b - fidelity.A.mv(centre))
    known = request.structures[1]
    if levelled and (known.flat or not (known.semidefinite or isinstance(request.M, Term))):
        height, image, pull = _pedestal(request, fidelity)
        fidelity = dataclasses.replace(fidelity, b=fidelity.b - height * image)
        centre = jnp.full(request.A.in_shape, height) + (0 if centre is None else centre)
        pedestal = None if pull is None else (height, pull)
    return fidelity, centre, pedestal


def pose(request: Request, arrays: Arrays, levelled: bool = False) -> tuple[Problem, Outcome]:
    """The problem, and the verdict on the input. If `levelled`, a pedestal in x is taken out."""
    arrays = arrays.unmasked()
    code = check_arrays(*constant((arrays, request.noise)))
    fidelity, centre, pedestal = _centred(request, arrays, levelled)
    bounds, x0 = jax.tree.map(lambda v: v if centre is None else v - centre, (arrays.bounds, arrays.x0))
    A, b = fidelity.least_squares(fidelity.first_weights())
    if (covariates := fidelity.covariates(None)) is not None:
        code = worst(code, flag(~covariates.independent, Code.BAD_COVARIATES))

    unit = size = magnitude(b)
    known = request.structures[0] if request.plain else A.structure()
    gains = eigenvalues(A, known, b.dtype)
    found = survey(*constant((A, b / size))) if gains is None else survey_diagonal(*constant((A, b / size, gains)))
    if bounds is not None:  # they may force on x a size that has nothing to do with b
        unit = jnp.maximum(size, found.a_norm * constant(jnp.max(jnp.abs(jnp.clip(0, *bounds)))))
    A, b, x_unit = A / found.a_norm, b / unit, unit / found.a_norm
    bounds, x0 = jax.tree.map(lambda v: v / x_unit, (bounds, x0))

    M, term, guess = request.M, None, jnp.zeros(A.in_shape, b.dtype)
    if isinstance(M, Term) or request.noise is not None:
        guess = _first_estimate(A, b)
    if isinstance(M, Term):
        term = M.scaled_to(x_unit * guess)
        M = term.linearize(x_unit * guess)
    M = M.prepared()
    structures = known, request.structures[1] if term is None else M.structure()
    m_norm, fault = check_penalty(constant(M), structures[1], b.dtype, term is not None)
    code = worst(code, check_operator(found, b.dtype), fault)
    units = _units(found.a_norm, m_norm, x_unit)
    pull, m_norm = found.pull * (size / unit), (units.m * jnp.sqrt(m_norm)) ** 2
    system = System(A, Congruent(M, units.m), b, unit, fidelity.observed, fidelity.size, pull, m_norm)
    if pedestal is not None:
        height, tilt = pedestal[0] / x_unit, units.m * (units.m * pedestal[1])
        system = dataclasses.replace(system, tilt=height * tilt, level=abs2(height) * jnp.sum(tilt).real)

    lam0 = None if arrays.lam0 is None else arrays.lam0 / units.lam
    fidelity, sound = fidelity.scaled(found.a_norm, unit), code == Code.SUCCESS
    return Problem(
        system, units, centre, fidelity, term, bounds, guess, x0, lam0, found.evenness > _EVEN, sound, structures
    ), code
