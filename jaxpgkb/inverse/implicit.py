"""The derivative of an x that solves an equation whose Jacobian is -G, whatever steps found it.

Each rule here is written in terms that can be differentiated again, so higher orders are right too.
"""

import abc
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..model.expansion import expand_objective
from ..model.system import System
from ..plumbing.arrays import LinearMap, Scalar, Vector, directional_derivative, without_debug_checks
from .base import Inverse
from .cg import cg_step_limit

_FIRST_ORDER, _HIGHER_ORDER = 5, 300
"""How much looser than the solve for x are those for its derivative, and for the terms that only move lambda."""
_LOOSEST = 1e-3
"""No such solve has a larger relative residual."""


class Equation(eqx.Module):
    """f(x) = 0. f may also depend on x through one number, the `scale` of a noise model."""

    @abc.abstractmethod
    def __call__(self, x: Vector, scale: Scalar | None = None) -> Vector: ...

    def scale(self, x: Vector) -> Scalar | None:
        return None


class NormalEquation(Equation):
    """G x = A'b."""

    system: System
    lam: Scalar
    b: Vector

    def __call__(self, x: Vector, scale: Scalar | None = None) -> Vector:
        return self.system.A.rmv(self.b) - self.system.normal(x, self.lam)


class FrozenInverse(eqx.Module):
    """The means to solve with G at an answer. Nothing in it carries a derivative."""

    inverse: Inverse
    system: System
    lam: Scalar
    rtol: Scalar
    """That of the solve for x."""

    def invert(self, G: LinearMap, rhs: Vector, looser: float = _FIRST_ORDER) -> Vector:
        """G^-1 rhs on the free variables, or NaN if that fails."""
        restrict, rtol = self.system.restrict, jnp.minimum(looser * self.rtol, _LOOSEST)
        limits = rtol, cg_step_limit(rhs), jnp.bool_(True)
        x, _ = self.inverse.solve(self.system, self.lam, lambda v: restrict(G(restrict(v))), restrict(rhs), *limits)
        return restrict(x)

    def response(self, f: Equation, x: Vector) -> LinearMap:
        """From a change df at a fixed x to the change in the root: dx = -(df/dx)^-1 df."""
        scale, scale_gradient = jax.linearize(f.scale, x)
        jacobian = jax.linearize(lambda x: f(x, scale), x)[1]
        invert = functools.partial(self.invert, lambda v: -jacobian(v))
        if scale is None:
            return invert
        # CG needs a symmetric Jacobian. The part through the scale is not, but has rank one: Sherman and Morrison.
        u = invert(jax.jvp(lambda s: f(x, s), (scale,), (scale,))[1])
        return lambda df: (v := invert(df)) + u * (scale_gradient(v) / (scale - scale_gradient(u)))

    def series(self, system: System, lam: Scalar, x: Vector, order: int) -> list[Vector]:
        """v_j = (G^-1 lam M)^j x, for `expand_objective`. v_1 is -dx / dlog(lam)."""

        def next_term(Mv: Vector, _: None) -> tuple[Vector, Vector]:
            v = self.invert(lambda v: system.normal(v, lam), lam * Mv, _HIGHER_ORDER)
            return system.M.mv(v), v

        return [x, *lax.scan(next_term, system.penalty_gradient(x), length=order)[1]]


@eqx.filter_custom_jvp
def implicit_root(f: Equation, x: Vector, at: FrozenInverse) -> Vector:
    """x, which solves f(x) = 0, with the derivative that follows from that."""
    return x


@implicit_root.def_jvp
@without_debug_checks()
def _root_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    f, x, at = primals
    x = implicit_root(f, x, at)
    return x, at.response(f, x)(directional_derivative(lambda f: f(x), f, tangents[0]))


@eqx.filter_custom_jvp
def least_objective(f: NormalEquation, x: Vector, at: FrozenInverse) -> Scalar:
    """|Ax - b|^2 + lam x'Mx at the root x of f. It is stationary there, so its first derivative takes no solve."""
    return _objective(f, x)


@least_objective.def_jvp
@without_debug_checks()
def _least_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    x = implicit_root(*primals)
    return least_objective(*primals), directional_derivative(lambda f: _objective(f, x), primals[0], tangents[0])


def _objective(f: NormalEquation, x: Vector) -> Scalar:
    return expand_objective(f.system, f.b, f.lam, [x], 0)[0]
