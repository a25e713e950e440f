"""One sample of a request as a plain problem: checked, centred and scaled."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..arrays import Flag, Scalar, Vector, abs2, constant, dot, eps, magnitude, nonzero, norm, safe_norm, scattered
from ..operators.algebra import Congruent
from ..operators.base import Operator, Structure
from ..operators.terms import Features, Term
from ..status import Code, Outcome, flag, worst
from .checks import check_arrays, check_operator, check_penalty, eigenvalues, survey, survey_diagonal
from .fidelity import Fidelity
from .request import Arrays, Request
from .system import System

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

    def lagged(self, x: Vector) -> Operator:
        """M, with the weights of a `Term` frozen at x."""
        return self.system.M if self.term is None else Congruent(self.term.linearize(self.units.x * x), self.units.m)

    def penalty(self, x: Vector) -> Scalar:
        """x'Mx with that M."""
        system = dataclasses.replace(self.system, M=self.lagged(x))
        return system.penalty(x, system.pull(x))

    def at(self, x: Vector, scale: Scalar | None = None) -> System:
        """The quadratic problem with all weights frozen at x. Its gradient there is the true one."""
        system = self.system
        if self.fidelity.noise is not None:
            A, b = self.fidelity.least_squares(self.fidelity.fit(x, scale).weights)
            system = dataclasses.replace(system, A=A, b=b)
        if self.term is not None:
            system = system.with_penalty(self.lagged(x))
        return system

    def newton(self, x: Vector, flux: Features | None = None) -> System:
        """The same with the Hessian of `Term.newton` as M, tilted to keep the penalty and its gradient at x."""
        system = self.at(x)
        if self.term is None:
            return system
        pull, H = system.M.mv(x), Congruent(self.term.newton(self.units.x * x, flux).operator(), self.units.m)
        tilt = pull - H.mv(x)
        return dataclasses.replace(system.with_penalty(H), tilt=tilt, level=-dot(x, tilt))

    def on_active_set(self, x: Vector) -> System:
        """`newton`, with the variables held that lie on their bounds."""
        free = None if self.bounds is None else (self.bounds[0] < x) & (x < self.bounds[1])
        return dataclasses.replace(self.newton(x), free=free)

    def predict(self, x: Vector, flux: Features | None, moved: Vector) -> Features | None:
        """The flux that the model at x predicts for `moved`."""
        return self.term and self.term.newton(self.units.x * x, flux).flux(self.units.x * moved)  # type: ignore[return-value]

    def clip(self, x: Vector) -> Vector:
        return x if self.bounds is None else jnp.clip(x, *self.bounds)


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
    return Problem(system, units, centre, fidelity, term, bounds, guess, x0, lam0, sound, structures), code
