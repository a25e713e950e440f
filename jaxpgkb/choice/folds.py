"""Cross-validation, which the default rule needs if the data are few counts.

GCV takes each residual to show the noise, and where few counts are expected most do not. Equal neighbours mislead it
too. So a fifth of the data are held out, the rest are fitted, and the score is the deviance of that fifth. It needs no
dof and no gain. (Splitting each count at random does as well, but only if the gain is known.)

With many counts GCV is better: the error of A then outweighs the noise, and x bends in the holes to fit that error.

Reference: M. Stone, J. R. Stat. Soc. B 36(2), 1974.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from ..linear.probes import random_bits
from ..minimisers.base import Iterate, Log
from ..plumbing.arrays import Flag, Index, Scalar, Vector, entry, literal, put, safe_divisor, where
from ..problem.scaled import ScaledProblem
from .rungs import Attach, PointSolver, PointValues, Solved

FOLDS = 5
"""The usual number. With fewer data left to fit, lambda would suit another problem."""

Masks = Bool[Array, "folds *m"]


def draw_folds(count: int, problem: ScaledProblem, key: PRNGKeyArray | None) -> Masks:
    """So many of the folds, each true at the data that it holds out."""
    system = problem.system
    fold = random_bits(system.b.shape, key) % np.uint32(FOLDS)
    folds = jnp.stack([fold == k for k in range(min(count, FOLDS))])
    return folds if system.observed is None else folds & system.observed


class Folds(PointSolver):
    """Each fold has iterates of its own. Only the first has its probes solved, and it alone runs unless `wanted`."""

    folds: Masks
    wanted: Flag

    @property
    def columns(self) -> int:
        return len(self.folds) * self._plain.columns

    @property
    def _plain(self) -> PointSolver:
        return PointSolver(self.descent, self.signs, self.factors, counted=self.counted)

    def _scored(self, held: Bool[Array, "..."]) -> Bool[Array, "..."]:
        return held if self.counted is None else held & self.counted.data

    def first_x(self, problem: ScaledProblem) -> Vector:
        """Flat. Any other has seen the data that are held out, and a rough solve would not forget them."""
        return where(self.wanted, problem.clip(problem.system.zeros()), problem.start())

    def solve(
        self,
        problem: ScaledProblem,
        lam: Scalar,
        iterates: Iterate,
        log: Log,
        loose: Any,
        on_path: Any = True,
        attach: Attach = lambda _, iterate: iterate,
        silent: Any = False,
    ) -> Solved:
        holds_out, count = self.wanted & on_path, len(self.folds)

        def fold(log: Log, inputs: tuple[Index, Bool[Array, "*m"], Iterate]) -> tuple[Log, Any]:
            k, held, start = inputs
            own = dataclasses.replace(problem, valid=problem.valid & (holds_out | (k == 0))).without(held & holds_out)
            found = self._plain.solve(own, lam, start, log, loose, on_path & (k == 0), attach, silent=k > 0)
            deviance = problem.fidelity.deviance(found.residual, self._scored(held))
            return found.log, (found.iterates, found.point, found.dof, deviance)

        by_fold = jax.tree.map(lambda v: v.reshape(count, -1, *v.shape[1:]), iterates)
        log, (by_fold, points, dofs, deviances) = lax.scan(fold, log, (literal(range(count)), self.folds, by_fold))
        iterates = jax.tree.map(lambda new, old: new.reshape(old.shape), by_fold, iterates)
        score = jnp.sum(deviances) / safe_divisor(jnp.sum(self._scored(self.folds), dtype=lam.dtype))
        return Solved(iterates, log, _with_score(entry(points, 0), score), entry(dofs, 0), entry(iterates.residual, 0))


def _with_score(point: PointValues, score: Scalar) -> PointValues:
    """Counts are independent, so it can take the place of the correlation."""
    return put(point, 3, jnp.log(score + jnp.finfo(score.dtype).tiny ** 0.5))
