"""The problems that the engines solve, checked, centred and scaled by `normalise`.

A `System` is a quadratic problem. A `ScaledProblem` adds any penalty that is not quadratic, the noise model and the
bounds, and gives a `System` that models them at each x.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from ..operators.base import Operator
from ..operators.structure import Structure
from ..operators.terms import Term
from ..plumbing.arrays import (
    Flag,
    Scalar,
    Vector,
    clip,
    dot,
    norm,
    pseudorandom,
    safe_divisor,
    safe_norm,
    stop_gradient,
    where,
)
from ..plumbing.limits import require_memory
from .fidelity import Fidelity
from .prior import Fluxes, Prior


class System(eqx.Module):
    """Minimise |Ax - b|^2 + lam x'Mx, scaled so that the norm of A and the entries of b are about 1.

    Weights and the prior mean are in A and b already. If `free` is given, the other entries of x are held as
    they are. If there is a `linear_term`, the penalty is x'Mx + 2 x'`linear_term` + `constant_term`.
    """

    A: Operator
    M: Operator
    b: Vector
    unit: Scalar
    """The factor by which b was divided."""
    observed: Bool[Array, "*m"] | None
    """The data that count; None for all."""
    size: Scalar
    """The number of data that count, less the number of covariates."""
    rhs_norm: Scalar
    """The norm of A'b."""
    m_norm: Scalar
    """An estimate of the root mean square eigenvalue of M."""
    masked: bool = eqx.field(static=True, default=False)
    """Whether the user gave weights or a mask, so that the data may have gaps."""
    free: Bool[Array, "*n"] | None = None
    linear_term: Vector | None = None
    constant_term: Scalar | None = None

    def with_penalty(self, M: Operator) -> "System":
        return dataclasses.replace(self, M=M, m_norm=typical_gain(M, self.b.dtype))

    @property
    def observed_count(self) -> Scalar | int:
        """The number of data that count. This is also p'p for a probe p of random signs, which is zero at the other
        data.
        """
        return self.b.size if self.observed is None else jnp.sum(self.observed, dtype=self.size.dtype)

    @property
    def scale(self) -> Scalar:
        """The lambda at which the two terms are of one size."""
        return 1 / self.m_norm

    def homogeneous(self) -> "System":
        """The system with x'Mx as its whole penalty, as probes and covariances see it."""
        return dataclasses.replace(self, linear_term=None, constant_term=None)

    def zeros(self) -> Vector:
        return jnp.zeros(self.A.in_shape, self.b.dtype)

    def to_dense(self) -> tuple[Inexact[Array, "m n"], Inexact[Array, "n n"]]:
        """A and M as matrices."""
        (m, n), dtype = self.A.shape, self.b.dtype
        require_memory(f"Direct() on a {m} x {n} problem", 3 * m * n + 6 * n * n, dtype, "Use inner=CG().")
        return self.A.to_dense(dtype), self.M.to_dense(dtype)

    def restrict(self, x: Vector) -> Vector:
        """x with zeros in the entries that are not `free`."""
        return x if self.free is None else where(self.free, x, 0)

    def normal(self, x: Vector, lam: Scalar) -> Vector:
        """G x, where G = A'A + lam M."""
        return self.restrict(self.A._normal(x) + lam * self.M.mv(x))

    def normal_norm(self, lam: Scalar) -> Scalar:
        return 1 + lam * self.m_norm

    def penalty_gradient(self, x: Vector) -> Vector:
        """M x plus the linear term, which is half the derivative of the penalty."""
        return self.M.mv(x) if self.linear_term is None else self.M.mv(x) + self.linear_term

    def penalty(self, x: Vector, gradient: Vector) -> Scalar:
        """The value of the penalty at x, where `gradient` is `penalty_gradient(x)`."""
        if self.linear_term is None or self.constant_term is None:
            return dot(x, gradient)
        return dot(x, gradient + self.linear_term) + self.constant_term

    def descent(self, x: Vector, lam: Scalar) -> Vector:
        """A'b - G x, the residual of the normal equations."""
        return self.restrict(self.A.rmv(self.b - self.A.mv(x)) - lam * self.penalty_gradient(x))

    @property
    def gradient_norm(self) -> Scalar:
        """The norm of A'b, against which the residual of the normal equations is measured."""
        return safe_divisor(self.rhs_norm)


def typical_gain(M: Operator, dtype: Any) -> Scalar:
    """An estimate of the root mean square eigenvalue of M; 1 if M is zero."""
    v = pseudorandom(M.in_shape, dtype)
    return safe_divisor(safe_norm(M.mv(v)) / norm(v))


def estimated_norm(A: Operator, v: Vector) -> Scalar:
    """|A|, by one step of the power method from v; 1 if A is zero."""
    image = A.mv(v)
    return safe_divisor(norm(A.rmv(image)) / safe_divisor(norm(image)))


def balance(A: Operator, M: Operator, dtype: Any) -> Scalar:
    """|A|^2 / |M|, from one test vector. Unlike `System.scale`, it has its true derivative."""
    return estimated_norm(A, pseudorandom(A.in_shape, dtype)) ** 2 / typical_gain(M, dtype)


class ScaledProblem(eqx.Module):
    """The user's problem in the variable (x - `centre`) / (`x_unit` `leaf_units`).

    If the problem is not quadratic, `system` is its first quadratic model.
    """

    system: System
    fidelity: Fidelity
    prior: Prior | None
    """The penalty, unless it is quadratic."""
    bounds: tuple[Vector, Vector] | None
    centre: Vector | None
    """The prior mean, plus any constant offset."""
    leaf_units: Vector | None
    x_unit: Scalar
    lam_unit: Scalar
    """The user's lambda over the internal one: 1, unless lambda would be too extreme for the dtype."""
    first_estimate: Vector
    """The x at which `system` is linearised."""
    x0: Vector | None
    lam0: Scalar | None
    """The lambda of a warm start from `x0`."""
    valid: Flag
    """False if the input has failed its checks, so that no work should be done."""
    level_is_free: Flag | None
    """Whether neither A nor M sees a constant in x; None if that was not looked at."""
    structures: tuple[Structure, Structure] = eqx.field(static=True)
    """The structures of the A and M in `system`."""

    @property
    def reweighted(self) -> bool:
        """Whether the weights of the penalty or of the data depend on x."""
        return self.prior is not None or self.fidelity.noise is not None

    @property
    def quadratic(self) -> bool:
        return not self.reweighted and self.bounds is None

    @property
    def terms(self) -> tuple[Term, ...]:
        return () if self.prior is None else self.prior.terms

    @property
    def has_black_box(self) -> bool:
        return self.prior is not None and bool(self.prior.black_boxes)

    @property
    def has_objective(self) -> bool:
        """False with a denoiser. `descent` is then the gradient of nothing, and its Jacobian is not symmetric."""
        return self.prior is None or self.prior.has_objective

    def homogeneous(self) -> "ScaledProblem":
        """The problem without the linear term of an offset, which is zero but for its derivative."""
        return dataclasses.replace(self, system=self.system.homogeneous())

    def without_derivatives(self) -> "ScaledProblem":
        return stop_gradient(self.homogeneous())

    def perturbed(self, change: Vector) -> "ScaledProblem":
        """The problem with `change` added to the weighted data."""
        fidelity = dataclasses.replace(self.fidelity, b=self.fidelity.b + change)
        if fidelity.noise is not None:  # Every quadratic model then takes its b from the fidelity.
            return dataclasses.replace(self, fidelity=fidelity)
        system = dataclasses.replace(self.system, b=fidelity.least_squares(None)[1])
        return dataclasses.replace(self, fidelity=fidelity, system=system)

    def holding(self, holds: Flag, weights: Vector | None) -> "ScaledProblem":
        """The problem with these `weights` in place of the noise model's, while `holds` is true."""
        return dataclasses.replace(self, fidelity=self.fidelity.holding(holds, weights))

    def without(self, left_out: Bool[Array, "*m"]) -> "ScaledProblem":
        """The problem with next to no weight on the data that are `left_out`. A noise model is required."""
        return dataclasses.replace(self, fidelity=dataclasses.replace(self.fidelity, left_out=left_out))

    def unscaled(self, x: Vector) -> Vector:
        """The user's x for a scaled x."""
        x = x if self.leaf_units is None else self.leaf_units * x
        return self.x_unit * x if self.centre is None else self.x_unit * x + self.centre

    def start(self) -> Vector:
        """The x from which to minimise."""
        if self.x0 is not None:
            return self.clip(self.x0)
        trusts_data = self.fidelity.noise is None or self.fidelity.noise.trusts_data
        return self.clip(self.first_estimate if trusts_data else self.system.zeros())

    def penalty(self, x: Vector, site_weights: Vector | None = None) -> Scalar:
        """x'Mx, or what rules take for it. The sites of a `Term` may have weights in that sum."""
        if self.prior is None:
            return self.system.penalty(x, self.system.penalty_gradient(x))
        return self.prior.energy(x, site_weights)

    def weighted_at(self, x: Vector, scale: Scalar | None = None) -> System:
        """The system with the noise model's weights frozen at x."""
        if self.fidelity.noise is None:
            return self.system
        A, b = self.fidelity.least_squares(self.fidelity.fit(x, scale).weights)
        return dataclasses.replace(self.system, A=A, b=b)

    def lagged_model(self, x: Vector, known: Any = None) -> System:
        """The quadratic problem with all weights frozen at x. Its gradient there is exact without black-box priors."""
        system = self.weighted_at(x)
        return system if self.prior is None else system.with_penalty(self.prior.model(x, known))

    def descent(self, x: Vector, lam: Scalar, scale: Scalar | None = None) -> Vector:
        """Minus half the gradient of the objective. The noise's `scale` is estimated, unless it is given."""
        system = self.weighted_at(x, scale)
        if self.prior is None:
            return system.descent(x, lam)
        return system.A.rmv(system.b - system.A.mv(x)) - lam * self.prior.gradient(x)

    def newton_model(self, x: Vector, fluxes: Fluxes | None = None) -> System:
        """The quadratic problem that has this problem's gradient, Hessian and `penalty` at x."""
        system = self.weighted_at(x)
        if self.prior is None:
            return system
        system = system.with_penalty(self.prior.curvature(x, fluxes, exact=True))
        # y'Hy + 2 y't - x't, with t = g - H x, has the value x'g and the gradient 2 g at y = x
        t = self.prior.gradient(x) - system.M.mv(x)
        return dataclasses.replace(system, linear_term=t, constant_term=-dot(x, t))

    def free(self, x: Vector) -> Bool[Array, "*n"] | None:
        """The variables that lie inside their bounds."""
        return None if self.bounds is None else (self.bounds[0] < x) & (x < self.bounds[1])

    def on_active_set(self, x: Vector) -> System:
        """A system whose G is the Hessian in the `free` variables, with surrogates for black-box priors."""
        system = self.weighted_at(x)
        system = system if self.prior is None else system.with_penalty(self.prior.curvature(x))
        return dataclasses.replace(system, free=self.free(x))

    def predicted_fluxes(self, x: Vector, fluxes: Fluxes | None, moved: Vector) -> Fluxes:
        return () if self.prior is None else self.prior.predicted_fluxes(x, fluxes, moved)

    def clip(self, x: Vector) -> Vector:
        return x if self.bounds is None else clip(x, *self.bounds)
