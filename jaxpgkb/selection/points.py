"""What a rule needs to know at one lambda of a problem that is not quadratic.

dof comes from a second solve, on data that are nudged by e times random signs p:

    m - dof = p'(r(b + e p) - r(b)) / e,    where r is the residual

That asks nothing of a minimiser but to run again. With e near the size of the noise, it also smooths over the jumps
that the true trace makes at every new edge, whose derivative is of no use.

Reference: S. Ramani, T. Blu and M. Unser, IEEE Trans. Image Process. 17(9), 2008.

Cross-validation, which the default rule needs if the data are few counts.

GCV takes each residual to show the noise, and where few counts are expected most do not. Equal neighbours mislead it
too. So a fifth of the data are held out, the rest are fitted, and the score is the deviance of that fifth. It needs no
dof and no gain. (Splitting each count at random does as well, but only if the gain is known.)

With many counts GCV is better: the error of A then outweighs the noise, and x bends in the holes to fit that error.

Reference: M. Stone, J. R. Stat. Soc. B 36(2), 1974.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..linear.dense import Cholesky
from ..linear.probes import Signs, random_bits
from ..linear.sweep import Banded
from ..minimisers.base import Budget, Descent, Iterate, Log
from ..plumbing.arrays import (
    Flag,
    Index,
    Scalar,
    Vector,
    abs2,
    dot,
    entry,
    eps,
    literal,
    norm,
    put,
    row,
    safe_divisor,
    select,
    stop_gradient,
    where,
    write,
)
from ..problem.checks import mean_correlation
from ..problem.scaled import ScaledProblem

_PERTURBATION = 0.3
"""e, over the root mean square of the residual."""
_PERTURBATION_IF_BLACK_BOX = 0.15
"""A trained prior answers sharply to more noise, so a larger e would bias dof upwards."""
_LEAST_PERTURBATION = 0.7
"""The power of eps below which e would be lost in the rounding of b."""

PointValues = Float[Array, " values"]
"""The misfit, the penalty, dof, and the correlation between neighbours in the residual, or the score of `Folds`. If the
problem `is_overdetermined`, the logarithm of the residual's kurtosis follows."""
Attach = Callable[[ScaledProblem, Iterate], Iterate]
"""Gives a minimiser its derivatives."""


class Counted(NamedTuple):
    """The part of a problem over which a rule's sums run. They are then scaled up to all the data."""

    data: Bool[Array, "*m"]
    sites: Bool[Array, "*n"]
    """Those of the penalty's terms, which have to lie as the entries of x do."""

    def weights(self, problem: ScaledProblem) -> tuple[Vector, Vector]:
        """The factors on the data and on the sites."""
        observed, dtype = problem.system.observed, problem.system.unit.dtype
        count = jnp.sum(self.data if observed is None else self.data & observed, dtype=dtype)
        factor = problem.system.signs / safe_divisor(count)
        return factor * self.data, factor * self.sites


class Solved(NamedTuple):
    iterates: Iterate
    log: Log
    point: PointValues
    dof: Scalar
    """Before `_point_values` scales it."""
    residual: Vector
    """That of the data, with its derivatives."""


class PointSolver(eqx.Module):
    descent: Descent
    signs: Signs | None
    factors: Cholesky | Banded | None
    """Where the Hessian is factorised, dof is its exact trace: a few data would need dozens of probes."""
    counted: Counted | None = eqx.field(default=None, kw_only=True)
    """None for the whole problem."""

    @property
    def columns(self) -> int:
        return 1 if self.signs is None else 1 + len(self.signs)

    def first_x(self, problem: ScaledProblem) -> Vector:
        return problem.start()

    def start(self, problem: ScaledProblem, x: Vector, lam: Scalar) -> Iterate:
        """An iterate for the data and for each probe."""
        one = self.descent.start(*stop_gradient((problem, x, lam)))
        return jax.tree.map(lambda v: lax.broadcast(v, [self.columns]), one)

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
        """The probes are solved only `on_path`. If `silent`, no step is logged."""
        budget = self.descent.budget(log, loose)._replace(silent=silent)
        if self.signs is None:
            found, log, _ = self.descent.run(problem, lam, row(iterates, 0), log, budget)
            iterates, found = jax.tree.map(lambda v: v[None], found), attach(problem, found)
            dof = jnp.ones_like(lam) if self.factors is None else self.factors.dof(problem.on_active_set(found.x), lam)
            return Solved(iterates, log, _point_values(problem, lam, found, dof), dof, found.residual)

        def column(carry: tuple[Iterate, Log, Iterate, Scalar], inputs: tuple[Index, Vector]) -> tuple[Any, Scalar]:
            # Column 0 has no signs. The rest repeat its steps, with its weights, so that their errors cancel.
            (iterates, log, unperturbed, length), (j, p) = carry, inputs
            share = _PERTURBATION_IF_BLACK_BOX if problem.has_black_box else _PERTURBATION
            e = share * norm(unperturbed.standardised) / jnp.sqrt(problem.system.size) + eps(lam) ** _LEAST_PERTURBATION
            weights, is_perturbed = 1.0 if unperturbed.weights is None else unperturbed.weights, j > 0
            perturbed = problem.perturbed(e * p / weights).holding(is_perturbed, unperturbed.weights)
            perturbed = dataclasses.replace(perturbed, valid=problem.valid & (on_path | ~is_perturbed))
            own = Budget(where(is_perturbed, length, budget.length), budget.loose, is_perturbed, silent)
            found, log, taken = self.descent.run(perturbed, lam, row(iterates, j), log, own)
            iterates, found = write(iterates, j, found), attach(perturbed, found._replace(memory=None))
            residual_dof = _residual_dof(
                problem, unperturbed, p, weights * (found.residual - unperturbed.residual), e, self.counted
            )
            unperturbed = unperturbed._replace(**select(is_perturbed, _answer(unperturbed), _answer(found)))
            return (iterates, log, unperturbed, where(is_perturbed, length, taken)), residual_dof

        signs = jnp.concatenate([jnp.zeros_like(self.signs[:1]), self.signs])
        start = iterates, log, Iterate.at(problem, problem.system.zeros()), jnp.zeros_like(lam)
        (iterates, log, unperturbed, _), estimates = lax.scan(column, start, (literal(range(self.columns)), signs))
        dof = problem.system.signs - problem.fidelity.column_count - jnp.sum(estimates) / len(self.signs)
        return Solved(
            iterates, log, _point_values(problem, lam, unperturbed, dof, self.counted), dof, unperturbed.residual
        )


def _residual_dof(
    problem: ScaledProblem, unperturbed: Iterate, p: Vector, change: Vector, e: Scalar, counted: Counted | None
) -> Scalar:
    """m - dof, from the `change` that a probe makes in the standardised residual."""
    if (noise := problem.fidelity.noise) is not None and noise.independent:
        # Where no counts are expected, x follows the nudge, though there is no noise for it to follow.
        shares = problem.fidelity.shares(problem.system.unit * unperturbed.residual)
        change = shares * change + (1 - shares) * e * p
    elif problem.fidelity.has_scale:
        # An outlier is never fitted, yet says little of the noise. Counted in full, it would let the scale collapse.
        assert unperturbed.weights is not None
        shares, squares = (
            problem.fidelity.shares(problem.system.unit * unperturbed.residual),
            unperturbed.weights**2 * p * p,
        )
        weights = squares * dot(shares * p, p) / safe_divisor(dot(squares, p * p))
        change = weights * change + (1 - shares) * e * p
    return dot(p if counted is None else counted.weights(problem)[0] * p, change) / e


def _answer(iterate: Iterate) -> dict[str, Any]:
    return {"x": iterate.x, "residual": iterate.residual, "weights": iterate.weights}


def _point_values(
    problem: ScaledProblem, lam: Scalar, found: Iterate, dof: Scalar, counted: Counted | None = None
) -> PointValues:
    """The first three values are scaled up as if every datum could show noise."""
    residual, of_sites = found.standardised, None
    if counted is not None:
        of_data, of_sites = counted.weights(problem)
        residual = jnp.sqrt(of_data) * residual
    values = jnp.stack([dot(residual, residual), lam * problem.penalty(found.x, of_sites), dof])
    values = jnp.append(values / informative_share(problem, found), mean_correlation(problem.system, residual))
    if not is_overdetermined(problem):
        return values
    squares = abs2(residual) / safe_divisor(dot(residual, residual))
    return jnp.append(values, jnp.log(safe_divisor(problem.system.signs * dot(squares, squares))))


def is_overdetermined(problem: ScaledProblem) -> bool:
    """Whether the data outnumber the unknowns of a penalty with edges, so that x cannot fit the error of its grid."""
    m, n = problem.system.A.shape
    return m > n and problem.prior is not None


def informative_share(problem: ScaledProblem, found: Iterate) -> Scalar | float:
    return problem.fidelity.informative(problem.system.unit * found.residual)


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
