"""Small problems: one generalised SVD gives x and the rule's criterion exactly, for every lambda."""

import jax.numpy as jnp
from jax import lax

from ...arrays import Scalar, Vector, abs2, dot, eps, nonzero, norm
from ...krylov.basis import check_definite
from ...krylov.inner import dense_pair
from ...krylov.spectrum import Fit, Pencil, Spectrum, Trace
from ...krylov.system import System
from ...status import Code, Outcome, flag, worst
from .engine import Engine, State, Tolerance


def factorise(system: System) -> tuple[Pencil, Outcome]:
    """The pencil of A and M on the free variables, and what it shows to be wrong with them."""
    A, M = dense_pair(system)
    a, m = jnp.sum(abs2(A), 0), jnp.abs(jnp.diagonal(M))
    indefinite = check_definite(M, m + eps(m) ** 0.5 * jnp.max(m))
    # Balance the typical column, not the largest: columns may differ by many decades.
    both = (a > 0) & (m > 0)
    alpha = jnp.exp(jnp.sum(jnp.where(both, jnp.log(a) - jnp.log(m), 0)) / nonzero(jnp.sum(both, dtype=a.dtype)))
    free = jnp.ones(len(M), bool) if system.free is None else system.free.ravel()
    pencil = Pencil.of(A * free, M * free * free[:, None], alpha)
    return pencil, worst(indefinite, flag(pencil.rank < jnp.sum(free), Code.SHARED_NULL_SPACE))


def blank_pencil(system: System) -> Pencil:
    (m, n), dtype, zero = system.A.shape, system.b.dtype, jnp.zeros_like(system.unit)
    return Pencil(
        jnp.zeros((n, n), dtype),
        jnp.zeros((m, n), dtype),
        jnp.zeros(n, zero.dtype),
        jnp.zeros(n, zero.dtype),
        zero,
        zero,
    )


def whole_curve(system: System, pencil: Pencil) -> Spectrum:
    """The exact curve of the problem that `pencil` factorises."""
    if system.offset is None:
        fit = Fit.of(pencil, system.b.ravel())
    else:
        pull = system.M.mv(system.offset)
        fit = Fit.of(pencil, (system.b - system.A.mv(system.offset)).ravel(), pull.ravel(), dot(system.offset, pull))
    return Spectrum(system.unit, system.size, fit, Trace.exact(pencil, system.size))


class Factorisation(Engine):
    @property
    def pass_tolerance(self) -> Scalar:
        return self.aim.residual  # a pass leaves no residual, so the change alone has to carry rtol

    def start(self, system: System) -> Pencil:
        return blank_pencil(system)

    def improve(self, system: System, state: State, window: Scalar) -> State:
        pencil, defect = factorise(system)
        curve = whole_curve(system, pencil)
        near = state.lam * jnp.exp(-window), state.lam * jnp.exp(window)
        lam, code, held = self.choose(curve, self.rule.reach(*pencil.extremes()), near)

        x = system.restrict(curve.fit.solution(lam)[0].reshape(state.x.shape))
        x = x if system.offset is None else x + system.offset

        def refine(x: Vector, _: None) -> tuple[Vector, Tolerance]:
            residual = system.descent(x, lam)
            correction = system.restrict(pencil.at(lam)(residual))
            reached = Tolerance(norm(residual) / system.gradient_norm(lam), norm(correction) / nonzero(norm(x)))
            return x + correction, reached

        x, reached = lax.scan(refine, x, length=3)
        reached = Tolerance(reached.residual[-1], reached.error[-1])
        criterion, code = self.rule.criterion(curve, lam), worst(code, defect)
        state = State(x, lam, criterion, code, held, reached, jnp.bool_(True), state.steps, state.history, pencil)
        return self.log(state, jnp.bool_(True), curve, None if state.history.x is None else x)
