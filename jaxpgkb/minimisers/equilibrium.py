"""The x at which a `Denoiser` balances the data, at a given lambda. There may be no objective to descend.

    S(x) = x + G^-1 (A'(b - A x) - lam (x - D(x))),    where G = A'A + lam I

That is the fixed-point iteration of Y. Romano, M. Elad and P. Milanfar, SIAM J. Imaging Sci. 10(4), 2017. Anderson's
method speeds it up.
"""

import dataclasses
from typing import ClassVar, NamedTuple

from ..krylov.anderson import Anderson
from ..model.problem import Problem
from ..plumbing.arrays import Flag, Scalar, Vector, dot
from ..preconditioners.base import Given
from .base import Iterate
from .first_order import FirstOrder, Point, Progress

_DEPTH = 5
"""The steps that it remembers."""


class _State(NamedTuple):
    here: Point
    preconditioner: Given
    progress: Progress
    past: Anderson


class Equilibrium(FirstOrder):
    engine: ClassVar[str] = "anderson"

    def begin(self, problem: Problem, lam: Scalar, x: Vector, near: Flag) -> _State:
        here, preconditioner = self._first(problem, lam, x)
        return _State(here, preconditioner, Progress.start(x), Anderson.empty(_DEPTH, x))

    def step(self, problem: Problem, lam: Scalar, old: Iterate, state: _State) -> tuple[Iterate, _State]:
        here = state.here
        model = dataclasses.replace(problem.lagged_model(here.x), free=here.free(problem))
        correction = state.preconditioner.roughly(model, lam, model.restrict(here.descent))
        image = problem.clip(here.x + correction)
        step = image - here.x
        there = Point.at(problem, lam, problem.clip(state.past.mixed(image, step)))
        # Anderson's method would converge even to a fixed point that repels. Plain steps leave it, as they should.
        attracts = dot(there.x - here.x, here.descent - there.descent) > 0
        new, progress = self._judged(problem, old, there, step, state.progress, stalled=False)
        return new, _State(there, state.preconditioner, progress, state.past.after(image, step, attracts))
