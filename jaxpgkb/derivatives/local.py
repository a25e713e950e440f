"""x and the curve as functions of the problem, near an answer. Only derivatives evaluate them.

The search for lambda runs with no derivatives, so its curve cannot say how it would change with A, b or M. Implicit
differentiation of lambda needs just that, but only near the answer. So each strategy leaves a `Local`, which can build
a curve that agrees with the search's there, and that is a differentiable function of the problem.

`Series` builds the power series that `implicit.py` describes. `Swept` repeats a banded sweep. The `Local` of a
regularisation path is in `selection/path_following.py`.
"""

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
"""The solves that only feed the derivative of lambda have this many times the tolerance of the solve for x, since the
rule sees only sums over their results."""

CurveOf = Callable[[ScaledProblem], Curve]


class Local(eqx.Module):
    """A model of x and the curve near an answer. This base class serves a known lambda, which needs no curve."""

    hessian: Hessian

    def minimiser(self, problem: ScaledProblem, lam: Scalar, x: Vector) -> Vector:
        """Return x, with its derivatives in the problem and in lam."""
        return self.hessian.minimiser(problem, lam, x)

    @property
    def hessian_for_lambda(self) -> Hessian:
        return dataclasses.replace(self.hessian, tolerance=_LOOSENESS_FOR_LAMBDA * self.hessian.tolerance)

    def curve(self, problem: ScaledProblem, rule: ParameterRule, x: Vector, lam: Scalar) -> CurveOf | None:
        """Return the function from a problem near this one to its curve near lam."""
        return None

    def dof(self, problem: ScaledProblem, curve: Curve, lam: Scalar, x: Vector) -> Scalar:
        """The degrees of freedom that the solution reports, where x is the minimiser."""
        return curve.dof(lam)


class Series(Local):
    """The curve of a quadratic problem, as the power series of `expand_objective`."""

    size: Scalar
    """The number of data, less any that are exact constraints."""
    factors: Factorisation | None = None
    """The exact factorisation that gives dof, if there is one."""
    probes: Probes | None = None
    """The random vectors that estimate dof, where there are no `factors`."""
    fits: Fits | None = None
    """The solves for the `probes`."""

    def curve(self, problem: ScaledProblem, rule: ParameterRule, x: Vector, lam: Scalar) -> CurveOf:
        order = rule.order  # The derivative of the rule's choice needs this many derivatives of x in lambda.
        starts = x[None]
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
        """Return v_j = (G^-1 lam M)^j v_0, for j up to `order` and for each v_0 in `starts`.

        The first of the `starts` is x, and the others are the solves for the probes. The series of dof needs one term
        fewer, so the last solve for a probe gets a right-hand side of zero, which costs nothing.
        """
        if order == 0:
            return starts[:, None]
        rtol = self.hessian_for_lambda.rtol(1)

        def column(pair: tuple[Vector, Flag]) -> Vector:
            start, is_data = pair

            def next_term(v: Vector, j: Index) -> tuple[Vector, Vector]:
                gradient = system.M.mv(v)
                if system.linear_term is not None:
                    gradient += (is_data & (j == 1)) * system.linear_term
                rhs = lam * (is_data | (j < order)) * gradient
                v = self.hessian.preconditioner.solve(system, lam, rhs, rtol)
                return v, v

            return jnp.concatenate([start[None], lax.scan(next_term, start, literal(range(1, order + 1)))[1]])

        return map_in_turns(column, (starts, np.arange(len(starts)) == 0), solves_at_once(system.A.shape))


class _SweptMinimiser(Condition):
    """The condition that x is what the sweep gives. These are the normal equations, multiplied by G^-1."""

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
    """x and the curve from banded sweeps.

    `Series` would not do, since it multiplies x by M. Under heavy smoothing, that product shows only the rounding of x.
    """

    factors: ExactBanded

    def minimiser(self, problem: ScaledProblem, lam: Scalar, x: Vector) -> Vector:
        return root(_SweptMinimiser(self.factors, problem.system, lam), x)

    def curve(self, problem: ScaledProblem, rule: ParameterRule, x: Vector, lam: Scalar) -> CurveOf:
        return lambda problem: self.factors.refit(problem.system).curve(problem.system)[0].near(lam)
