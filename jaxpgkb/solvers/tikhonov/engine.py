"""The interface of the two ways to solve a quadratic problem: by factorisation and by subspace."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ... import progress
from ...arrays import Flag, Scalar, Vector, sqrt
from ...krylov.basis import Index
from ...krylov.curve import Curve
from ...krylov.recurrence import write
from ...krylov.system import System
from ...solution import History
from ...status import Outcome


class Tolerance(NamedTuple):
    residual: Scalar
    """On the residual of the normal equations, relative to |A'b|."""
    error: Scalar
    """On the estimated relative error of x. A small residual alone says little when lam is small."""

    @staticmethod
    def of(rtol: Scalar) -> "Tolerance":
        return Tolerance(rtol, jnp.minimum(jnp.minimum(jnp.sqrt(rtol), 300 * rtol), 1e-2))


class State(NamedTuple):
    x: Vector
    lam: Scalar
    criterion: Scalar
    code: Outcome
    held: Flag
    """Whether the rule wanted lam to move further than it was allowed."""
    reached: Tolerance
    settled: Flag
    """Whether x has met the tolerance, or is as near as rounding lets it come."""
    steps: Index
    history: History
    work: Any
    """What the engine carries from pass to pass."""


class Engine(eqx.Module):
    rule: Any
    aim: Tolerance
    max_steps: int = eqx.field(static=True)
    show: bool = eqx.field(static=True)

    @property
    def pass_tolerance(self) -> Scalar:
        """The relative change in x at which passes end."""
        return self.aim.error

    @abc.abstractmethod
    def start(self, system: System) -> Any:
        """The first `State.work`."""

    @abc.abstractmethod
    def improve(self, system: System, state: State, window: Scalar) -> State:
        """One pass, in which log(lam) moves by at most `window`. M and the free variables may have changed."""

    def log(self, state: State, stepped: Flag, curve: Curve, x: Vector | None) -> State:
        """The state with one more step counted and recorded, if `stepped`."""
        lam, steps = state.lam, state.steps + stepped
        entry = History(sqrt(curve.misfit(lam)), sqrt(curve.penalty(lam) / lam), lam, x)
        index = jnp.where(stepped, state.steps, self.max_steps)  # a write out of range is dropped
        if self.show:
            progress.show(steps, self.max_steps)
        return state._replace(steps=steps, history=write(state.history, index, entry))

    def choose(
        self, curve: Curve, reach: tuple[Scalar, Scalar], near: tuple[Scalar, Scalar]
    ) -> tuple[Scalar, Outcome, Flag]:
        """The rule's lam within `reach`, kept `near` its last value; the outcome; and whether it was held back."""
        wanted, code = self.rule.choose(curve, *reach)
        lam = jnp.clip(wanted, *near)
        return lam, jnp.where(lam == wanted, code, 0), lam != wanted
