"""What the engines share that factorise G, and so know the curve exactly at every lambda."""

import abc
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..arrays import Scalar, Vector, zeros_from
from ..inverse.base import Inverse
from ..model.system import System
from ..spectral.curve import Curve
from ..status import Code, Outcome, worst
from .accuracy import Tolerance
from .base import Engine, Freedom, Scope, State
from .trust import Choice, choose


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

    def search(self, factors: Any, curve: Any, state: State, scope: Scope) -> tuple[Choice, Curve]:
        """The rule's choice, and a curve that is exact and cheap there."""
        return choose(self.rule, curve, self.reach(factors, curve), state.lam, scope.radius), curve

    @property
    def pass_tolerance(self) -> Scalar:
        return self.aim.residual  # a pass leaves no residual, so the change alone has to carry rtol

    def start(self, system: System, state: State) -> Any:
        return None if self.quadratic else zeros_from(lambda: self.factorise(system)[:2])

    def improve(self, system: System, state: State, scope: Scope) -> State:
        factors, whole, defect = self.factorise(system)
        curve = whole
        if scope.local:
            curve = dataclasses.replace(whole, bend=scope.bend(factors, state.lam), built_at=state.lam)  # type: ignore[call-arg]
        if self.searches:
            (lam, code, held), near = self.search(factors, curve, state, scope)
        else:
            lam, code, held, near = state.lam, state.code, state.held, curve.near(state.lam, 0)
        (x, reached, singular), done = self.minimiser(system, factors, curve, lam), jnp.bool_(True)
        state = state._replace(
            x=x, lam=lam, criterion=self.rule.criterion(near, lam), code=worst(code, defect, singular)
        )
        state = state._replace(held=held, reached=reached, settled=done, steps=state.steps + 1, work=(factors, whole))
        if state.drift is not None:
            state = state._replace(drift=system.restrict(factors.at(lam)(system.restrict(lam * system.pull(x)))))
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
