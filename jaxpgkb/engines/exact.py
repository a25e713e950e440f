"""What the engines share that factorise G, and so know the curve exactly at every lambda."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..arrays import Scalar, Vector
from ..inverse.base import Inverse
from ..model.system import System
from ..spectral.curve import Curve
from ..status import Code, Outcome, worst
from .accuracy import Tolerance
from .base import Engine, Freedom, State


class ExactEngine(Engine):
    """A pass factorises, lets the rule choose, and solves. `State.work` is the factorisation and its curve."""

    direct: ClassVar[bool] = True
    reviews: bool = eqx.field(static=True)
    """Whether there are so few data that the rule should look at its choice again."""

    @abc.abstractmethod
    def factorise(self, system: System) -> tuple[Any, Curve, Outcome]:
        """An `Inverse`, the curve, and what they show to be wrong with A and M."""

    @abc.abstractmethod
    def extremes(self, factors: Any, curve: Any) -> tuple[Scalar, Scalar]:
        """The lambdas between which the curve changes."""

    @abc.abstractmethod
    def minimiser(self, system: System, factors: Any, curve: Any, lam: Scalar) -> tuple[Vector, Tolerance, Outcome]:
        """x, how accurate it is, and whether G is singular."""

    def reach(self, factors: Any, curve: Any) -> tuple[Scalar, Scalar]:
        return self.rule.reach(*self.extremes(factors, curve))

    def search(self, factors: Any, curve: Any) -> tuple[Scalar, Outcome, Curve]:
        """The rule's lambda and outcome, and a curve that is exact and cheap there."""
        return *self.rule.choose(curve, *self.reach(factors, curve)), curve

    def improve(self, system: System, state: State, scope: None = None) -> State:
        factors, curve, defect = self.factorise(system)
        if self.searches:
            lam, code, near = self.search(factors, curve)
        else:
            lam, code, near = state.lam, state.code, curve.near(state.lam, 0)
        (x, reached, singular), done = self.minimiser(system, factors, curve, lam), jnp.bool_(True)
        state = state._replace(
            x=x, lam=lam, criterion=self.rule.criterion(near, lam), code=worst(code, defect, singular)
        )
        state = state._replace(held=~done, reached=reached, settled=done, steps=state.steps + 1, work=(factors, curve))
        state = state._replace(freedom=Freedom(near.dof(lam), near.slack(lam)))
        return self.record(state, done, near.misfit(lam), near.penalty(lam), x)

    def inverse(self, system: System, state: State) -> Inverse:
        return state.work[0]

    def trace(self, system: System, state: State) -> Any:
        return state.work[0]

    def curve(self, system: System, state: State) -> Curve:
        return state.work[1]

    def review(self, system: System, state: State) -> Outcome:
        if not (self.reviews and self.searches):
            return jnp.int32(Code.SUCCESS)
        return self.rule.review(state.work[1], state.lam, self.reach(*state.work)[0])
