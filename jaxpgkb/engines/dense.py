"""Small problems: one generalised SVD gives x and the rule's criterion exactly, for every lambda."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax

from ..arrays import Scalar, Vector, abs2, dot, eps, nonzero, norm, zeros_from
from ..inverse.base import dense_pair
from ..krylov.basis import check_definite
from ..model.system import System
from ..spectral.pencil import Pencil, Spectrum, Trace
from ..status import Code, Outcome, flag, worst
from .accuracy import Tolerance
from .base import Engine, State
from .trust import choose

_REFINEMENTS = 3
"""Two steps of iterative refinement mend what the factorisation lost, and the third measures what is left."""


def factorise(system: System) -> tuple[Pencil, Outcome]:
    """The pencil of A and M on the free variables, and what it shows to be wrong with them."""
    A, M = dense_pair(system)
    a, m = jnp.sum(abs2(A), 0), jnp.abs(jnp.diagonal(M))
    indefinite = check_definite(M, m + eps(m) ** 0.5 * jnp.max(m))
    # Balance the typical column, not the largest: columns may differ by many decades.
    both = (a > 0) & (m > 0)
    logs = jnp.where(both, jnp.log(nonzero(a)) - jnp.log(nonzero(m)), 0)
    alpha = jnp.exp(jnp.sum(logs) / nonzero(jnp.sum(both, dtype=a.dtype)))
    free = jnp.ones(len(M), bool) if system.free is None else system.free.ravel()
    pencil = Pencil.of(A * free, M * free * free[:, None], alpha)
    return pencil, worst(indefinite, flag(pencil.rank < jnp.sum(free), Code.SHARED_NULL_SPACE))


def whole_curve(system: System, pencil: Pencil) -> Spectrum:
    """The exact curve of the problem that `pencil` factorises."""
    if system.offset is None:
        fit = pencil.fit(system.b.ravel())
    else:
        pull = system.M.mv(system.offset)
        fit = pencil.fit((system.b - system.A.mv(system.offset)).ravel(), pull.ravel(), dot(system.offset, pull))
    return Spectrum(system.unit, system.size, fit, Trace.exact(pencil.modes, system.size))


class DenseEngine(Engine):
    name: ClassVar[str] = "dense"

    @property
    def pass_tolerance(self) -> Scalar:
        return self.aim.residual  # a pass leaves no residual, so the change alone has to carry rtol

    def start(self, system: System, lam: Scalar) -> tuple[Pencil, Spectrum]:
        pencil = Pencil.blank(*system.A.shape, system.b.dtype, lam)
        return pencil, zeros_from(whole_curve, system, pencil)

    def improve(self, system: System, state: State, radius: Scalar) -> State:
        pencil, defect = factorise(system)
        curve = whole_curve(system, pencil)
        lam, code, held = choose(self.rule, curve, self.rule.reach(*pencil.modes.extremes()), state.lam, radius)
        x = system.restrict(pencil.expand(curve.fit.y(lam)).reshape(state.x.shape))

        def refine(carry: tuple[Vector, Tolerance], _: None) -> tuple[tuple[Vector, Tolerance], None]:
            x, residual = carry[0], system.descent(carry[0], lam)
            correction = system.restrict(pencil.at(lam)(residual))
            reached = Tolerance(norm(residual) / system.gradient_norm(lam), norm(correction) / nonzero(norm(x)))
            return (x + correction, reached), None

        x = x if system.offset is None else x + system.offset
        x, reached = lax.scan(refine, (x, state.reached), length=_REFINEMENTS)[0]
        state = state._replace(x=x, lam=lam, criterion=self.rule.criterion(curve, lam), code=worst(code, defect))
        state = state._replace(held=held, reached=reached, settled=jnp.bool_(True), steps=state.steps + 1)
        return self.record(
            state._replace(work=(pencil, curve)), state.settled, curve.misfit(lam), curve.penalty(lam), x
        )

    def inverse(self, system: System, state: State) -> Pencil:
        return state.work[0]

    def trace(self, system: System, state: State) -> Pencil:
        return state.work[0]

    def curve(self, system: System, state: State) -> Spectrum:
        return state.work[1]

    def review(self, system: System, state: State) -> Outcome:
        pencil, curve = state.work
        return self.rule.review(curve, state.lam, self.rule.reach(*pencil.modes.extremes())[0])
