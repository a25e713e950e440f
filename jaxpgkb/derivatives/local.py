"""x and the curve as functions of the problem, near an answer. Only derivatives evaluate them."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from ..curves import Curve, Expansion
from ..linear.banded import ExactBanded
from ..linear.base import Factorisation
from ..linear.probes import Fits, Probes
from ..plumbing.arrays import Flag, Index, Scalar, Vector, literal
from ..plumbing.widths import map_in_turns, solves_at_once
from ..problem.scaled import ScaledProblem, System
from ..rules.base import ParameterRule
from .implicit import Condition, Hessian, expand_objective, root

_LOOSENESS_FOR_LAMBDA = 300
"""How much looser than the solve for x are those for the terms that only move lambda."""

CurveOf = Callable[[ScaledProblem], Curve]


class Local(eqx.Module):
    """A model of x and the curve near an answer. This base class serves a known lambda, which needs no curve."""

    hessian: Hessian

    def minimiser(self, problem: ScaledProblem, lam: Scalar, x: Vector) -> Vector:
        return self.hessian.minimiser(problem, lam, x)

    @property
    def hessian_for_lambda(self) -> Hessian:
        return dataclasses.replace(self.hessian, tolerance=_LOOSENESS_FOR_LAMBDA * self.hessian.tolerance)

    def curve(self, problem: ScaledProblem, rule: ParameterRule, x: Vector, lam: Scalar) -> CurveOf | None:
        """The curve near lam, as a function of problems near this one."""
        return None

    def dof(self, problem: ScaledProblem, curve: Curve, lam: Scalar, x: Vector) -> Scalar:
        """The degrees of freedom that the solution reports, where x is the minimiser."""
        return curve.dof(lam)


class Series(Local):
    """The curve of a quadratic problem, as the power series of `expand_objective`."""

    size: Scalar
    """The number of data, less any that are exact constraints."""
    factors: Factorisation | None = None
    probes: Probes | None = None
    fits: Fits | None = None
    """The solves for the `probes`, which together give dof where there are no `factors`."""

    def curve(self, problem: ScaledProblem, rule: ParameterRule, x: Vector, lam: Scalar) -> CurveOf:
        order, starts = rule.order, x[None]
        if self.probes is not None and self.fits is not None:
            starts = jnp.concatenate([starts, self.probes.differentiable(problem.system, lam, self.fits)])
        terms = self._terms(problem.system, lam, starts, order)

        def curve_of(problem: ScaledProblem) -> Curve:
            system, dof = problem.system, jnp.zeros(1, lam.dtype)
            if self.factors is not None:
                dof = self.factors.dof_series(system, lam, max(order, 1))
            if self.probes is not None:
                dof = self.probes.dof_series(system, lam, terms[1:, : max(order, 1)])
            return Expansion(system.unit, self.size, lam, expand_objective(system, lam, terms[0]), dof)

        return curve_of

    def _terms(self, system: System, lam: Scalar, starts: Vector, order: int) -> Inexact[Array, "columns terms *n"]:
        """v_j = (G^-1 lam M)^j v_0, for x and for each probe. The slope of dof needs one term fewer."""
        if order == 0:
            return starts[:, None]
        rtol = self.hessian_for_lambda.rtol(1)

        def column(pair: tuple[Vector, Flag]) -> Vector:
            start, is_data = pair

            def next_term(v: Vector, j: Index) -> tuple[Vector, Vector]:
                gradient = system.M.mv(v)
                if system.linear_term is not None:
                    gradient += (is_data & (j == 1)) * system.linear_term
                v = self.hessian.preconditioner.solve(system, lam, lam * (is_data | (j < order)) * gradient, rtol)
                return v, v

            return jnp.concatenate([start[None], lax.scan(next_term, start, literal(range(1, order + 1)))[1]])

        return map_in_turns(column, (starts, np.arange(len(starts)) == 0), solves_at_once(system.A.shape))


class _SweptMinimiser(Condition):
    """x is what the sweep gives. These are the normal equations, multiplied by G^-1."""

    factors: ExactBanded
    system: System
    lam: Scalar

    def __call__(self, x: Vector) -> Vector:
        factors = self.factors.refit(self.system)
        sweep = factors.sweep(self.lam, self.system.b)
        return factors.substitute(sweep, sweep.sides) - x

    def response(self, x: Vector, change: Vector) -> Vector:
        return change


class Swept(Local):
    """x and the curve from banded sweeps. Under heavy smoothing, a product with M would show only the rounding of x."""

    factors: ExactBanded

    def minimiser(self, problem: ScaledProblem, lam: Scalar, x: Vector) -> Vector:
        return root(_SweptMinimiser(self.factors, problem.system, lam), x)

    def curve(self, problem: ScaledProblem, rule: ParameterRule, x: Vector, lam: Scalar) -> CurveOf:
        return lambda problem: self.factors.refit(problem.system).curve(problem.system)[0].near(lam)
