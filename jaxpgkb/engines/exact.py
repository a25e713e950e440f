"""The engine of every `Factorisation`: it factorises, lets the rule choose on the exact curve, and solves."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..control.search import search
from ..inverse.base import Inverse
from ..model.system import System
from ..plumbing.arrays import Scalar, Vector, norm
from ..spectral.curve import Curve
from ..status import Code, Outcome, flag, worst
from .accuracy import Tolerance, rounding_floor
from .base import Engine, State

_FALSE_CLAIM = 100
"""A residual of this many times what rounding leaves shows that the factors are not those of the true products."""


class ExactEngine(Engine):
    """`State.work` is the factorisation, its curve, and one that is cheap near the answer."""

    direct: ClassVar[bool] = True
    reviews: bool = eqx.field(static=True)
    """Whether there are so few data that the rule should look at its choice again."""
    verifies: bool = eqx.field(static=True, default=False, kw_only=True)
    """Whether the factors rest on a user's `structure`, which may be false, so that true products must check x."""
    kind: Any = eqx.field(static=True, default=None, kw_only=True)
    """A `Factorisation` class with its settings, as a `partial`. A subclass may define the next four instead."""

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.kind.func.name

    def factorise(self, system: System) -> tuple[Any, Curve, Outcome]:
        """An `Inverse`, the curve, and what they show to be wrong with A and M."""
        factors = self.kind(system)
        return factors, *factors.curve(system)

    def extremes(self, factors: Any, curve: Curve) -> tuple[Scalar, Scalar]:
        return curve.extremes()

    def minimiser(self, system: System, factors: Any, curve: Curve, lam: Scalar) -> tuple[Vector, Any, Outcome]:
        return factors.minimiser(system, curve, lam)

    def reach(self, factors: Any, curve: Curve) -> tuple[Scalar, Scalar]:
        return curve.searchable(*self.rule.reach(*self.extremes(factors, curve)))

    def improve(self, system: System, state: State, scope: None = None) -> State:
        factors, curve, defect = self.factorise(system)
        if self.searches:
            lam, code, near = search(self.rule, curve, *self.reach(factors, curve))
        else:
            lam, code, near = state.lam, state.code, curve.near(state.lam, 0)
        (x, reached, singular), done = self.minimiser(system, factors, curve, lam), jnp.bool_(True)
        if self.verifies:
            floor = rounding_floor(system, lam, norm(system.b), norm(x))
            code = worst(code, flag(norm(system.descent(x, lam)) > _FALSE_CLAIM * floor, Code.WRONG_STRUCTURE))
        state = state._replace(
            x=x,
            lam=lam,
            criterion=self.rule.criterion(near, lam),
            code=worst(code, defect, singular),
            lam_clipped=~done,
            reached=Tolerance(*reached),
            settled=done,
            steps=state.steps + 1,
            work=(factors, curve, near),
            dof=near.dof(lam),
            residual_dof=near.residual_dof(lam),
        )
        return self.record(state, done, near.misfit(lam), near.penalty(lam), x)

    def inverse(self, system: System, state: State) -> Inverse:
        return state.work[0]

    def trace(self, system: System, state: State | None) -> Inverse:
        return self.factorise(system)[0] if state is None else state.work[0]

    def curve(self, system: System, state: State) -> Curve:
        return state.work[1].summary()

    def _exact_values(self, state: State) -> tuple[Scalar, Scalar]:
        return state.work[2].misfit(state.lam), state.work[2].penalty(state.lam)

    def review(self, system: System, state: State) -> Outcome:
        if not (self.reviews and self.searches):
            return super().review(system, state)
        return self.rule.review(state.work[1], state.lam, self.reach(*state.work[:2])[0])
