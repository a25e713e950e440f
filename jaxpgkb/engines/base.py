"""The interface of every way to solve one quadratic problem."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .. import progress
from ..arrays import Flag, Index, Scalar, Vector, sqrt
from ..inverse.base import Inverse
from ..model.problem import Stiffening
from ..model.system import System
from ..solution import History
from ..spectral.curve import Bend, Curve
from ..spectral.pencil import Pencil
from ..spectral.probes import Probes, bend_rate
from ..status import Code, Outcome
from .accuracy import Tolerance


class Freedom(NamedTuple):
    dof: Scalar
    slack: Scalar


class State(NamedTuple):
    """Where a solve stands after a pass."""

    x: Vector
    lam: Scalar
    criterion: Scalar
    code: Outcome
    held: Flag
    """Whether lam is short of where the rule wants it."""
    reached: Tolerance
    settled: Flag
    """Whether the engine can do no more for x at this lam: it is accurate, or at rounding level, or out of steps."""
    steps: Index
    passes: Index
    history: History
    work: Any
    """What the engine carries from pass to pass."""
    freedom: Freedom
    """At lam; NaN without a trace."""
    drift: Vector | None
    """-dx / dlog(lam), if the penalty is not quadratic and the rule needs the trace."""
    warm: Flag
    """Whether x was given to start from."""


class Scope(NamedTuple):
    """How far a pass may trust its curve."""

    radius: Scalar
    """No move of log(lam) may exceed it."""
    local: bool = False
    """Whether the problem is a Newton model, whose curve is true only near the lambda that the pass starts from."""
    stiffening: Stiffening | None = None
    """Then, the change in the penalty's Hessian per log(lam), if the rule needs the trace."""
    fell: Flag | bool = False
    """Whether lambda's last move was down."""

    def bend(self, trace: Pencil | Probes, lam: Scalar) -> Bend | None:
        if self.stiffening is None:
            return None
        return Bend(bend_rate(trace.responses(lam), self.stiffening, lam), self.stiffening.boost, lam)


class Engine(eqx.Module):
    """Finds x and lambda for one quadratic problem, in one or more passes. `plan` chooses the engine."""

    name: ClassVar[str]
    """What `Solution.engine` says."""
    direct: ClassVar[bool] = False
    """Whether one pass solves a quadratic problem."""
    minimises: ClassVar[bool] = True
    """False if x is not meant to be the minimiser, but what a few steps give."""
    rule: Any
    aim: Tolerance
    max_steps: int = eqx.field(static=True)
    show: bool = eqx.field(static=True)
    quadratic: bool = eqx.field(static=True)
    """False if M or the free variables change from pass to pass."""

    @abc.abstractmethod
    def improve(self, system: System, state: State, scope: Scope) -> State:
        """One pass."""

    @abc.abstractmethod
    def inverse(self, system: System, state: State) -> Inverse:
        """How to solve with G at the answer, for its derivatives."""

    def start(self, system: System, state: State) -> Any:
        """The first `State.work`."""
        return None

    def curve(self, system: System, state: State) -> Curve | None:
        """The curve that the rule saw last, if the engine builds one."""
        return None

    def trace(self, system: System, state: State) -> Inverse | Probes | None:
        """Where the curve's dof came from."""
        return None

    def review(self, system: System, state: State) -> Outcome:
        """Second thoughts about a success on a quadratic problem."""
        return jnp.int32(Code.SUCCESS)

    def storage(self, m: int, n: int) -> int:
        """How many numbers its bases hold."""
        return 0

    @property
    def searches(self) -> bool:
        """Whether lambda has yet to be found when the first pass starts."""
        return self.rule is not None and self.rule.known is None

    @property
    def pass_tolerance(self) -> Scalar:
        """The relative change in x at which passes end."""
        return self.aim.error

    def record(self, state: State, wanted: Flag, misfit: Scalar, penalty: Scalar, x: Vector | None) -> State:
        """The state with its latest step in the history, if that is `wanted`."""
        if self.show:
            progress.show(state.steps, self.max_steps)
        entry = History(sqrt(misfit), sqrt(penalty / state.lam), state.lam, None if state.history.x is None else x)
        return state._replace(history=state.history.with_step(state.steps, wanted, entry))
