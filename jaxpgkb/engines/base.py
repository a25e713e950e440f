"""The interface of every way to solve one quadratic problem."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..inverse.base import Inverse
from ..model.problem import Problem
from ..model.system import System
from ..plumbing import progress
from ..plumbing.arrays import Flag, Index, Scalar, Vector, sqrt
from ..rules.base import known_lambda
from ..solution import History
from ..spectral.curve import Curve, Normalisation
from ..status import Code, Outcome
from .accuracy import Tolerance

_SEARCH_STEPS = 10
"""About half of what a search for lambda takes."""


class State(NamedTuple):
    """Where a solve stands after a pass."""

    x: Vector
    lam: Scalar
    criterion: Scalar
    code: Outcome
    lam_clipped: Flag
    """Whether lam is short of where the rule wants it."""
    reached: Tolerance
    settled: Flag
    """Whether the engine can do no more for x at this lam: it is accurate, or at rounding level, or out of steps."""
    steps: Index
    passes: Index
    history: History
    work: Any
    """What the engine carries from pass to pass."""
    dof: Scalar
    residual_dof: Scalar
    """These two are NaN without a trace."""
    warm: Flag
    """Whether x was given to start from."""
    normalisation: Normalisation | None = None
    """At the answer, if the rule is a likelihood."""

    @staticmethod
    def start(problem: Problem, engine: "Engine", lam: Scalar, keep_iterates: bool) -> "State":
        noise, x = problem.fidelity.noise, problem.x0
        x = problem.clip(problem.first_estimate * (noise is None or noise.trusts_data) if x is None else x)
        far, unknown, zero = jnp.full_like(lam, jnp.inf), jnp.nan * lam, jnp.int32(0)
        state = State(
            x=x,
            lam=lam,
            criterion=far,
            code=zero,
            lam_clipped=jnp.bool_(engine.searches),
            reached=Tolerance(far, far),
            settled=jnp.bool_(False),
            steps=zero,
            passes=zero,
            history=History.empty(engine.max_steps, x, keep_iterates),
            work=None,
            dof=unknown,
            residual_dof=unknown,
            warm=jnp.bool_(problem.x0 is not None),
        )
        return state._replace(work=engine.start(problem.system, state))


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
    """Whether the problem is."""

    @abc.abstractmethod
    def improve(self, system: System, state: State, scope: None = None) -> State:
        """One pass. `scope` is not used: it is there for subclasses that name it."""

    @abc.abstractmethod
    def inverse(self, system: System, state: State) -> Inverse:
        """How to solve with G at the answer, for its derivatives."""

    def start(self, system: System, state: State) -> Any:
        """The first `State.work`."""
        return None

    def curve(self, system: System, state: State) -> Curve | None:
        """The curve that the rule saw last, if the engine builds one."""
        return None

    def trace(self, system: System, state: State | None) -> Inverse | None:
        """An inverse that knows traces and determinants. There is no `state` before the first pass."""
        return None

    def _exact_values(self, state: State) -> tuple[Scalar, Scalar] | None:
        """The misfit and the penalty, if it knows them better than products do. M magnifies the rounding of x."""
        return None

    def review(self, system: System, state: State) -> Outcome:
        """Any caution that a last check adds to a success on a quadratic problem."""
        return jnp.int32(Code.SUCCESS)

    def storage(self, m: int, n: int) -> int:
        """How many numbers its bases hold."""
        return 0

    @property
    def searches(self) -> bool:
        """Whether lambda has yet to be found when the first pass starts."""
        return self.rule is not None and known_lambda(self.rule) is None

    def _share(self, state: State) -> Scalar:
        """Of the way to the tolerance, in digits. The search for lambda has no known length, and is given half."""
        digits = jnp.clip(jnp.log(state.reached.error) / jnp.log(self.aim.error), 0, 1)
        if not self.searches:
            return digits
        return jnp.where(state.lam_clipped, state.steps / (state.steps + _SEARCH_STEPS), 1 + digits) / 2

    def record(self, state: State, wanted: Flag, misfit: Scalar, penalty: Scalar, x: Vector | None) -> State:
        """The state with its latest step in the history, if that is `wanted`."""
        if self.show:
            progress.show(state.steps, self._share(state))
        entry = History(sqrt(misfit), sqrt(penalty / state.lam), state.lam, None if state.history.x is None else x)
        return state._replace(history=state.history.with_step(state.steps, wanted, entry))
