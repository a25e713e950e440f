"""The values that a rule needs at one point of a regularisation path.

At each lambda a `PointSolver` finds x, and reports the misfit, the penalty and the degrees of freedom (dof) of the fit.
Unless the Hessian is factorised, dof comes from a second solve, on data that are perturbed by e times a probe p of
random signs. With m data, and the residual r(b) = b - A x(b),

    m - dof = p'(r(b + e p) - r(b)) / e

This estimate asks nothing of a minimiser but to run again. With e near the size of the noise, it also smooths over the
jumps that the true trace makes at every new edge, whose derivative is of no use.

If the data are Poisson counts and few, the default rule needs cross-validation, which `Folds` provides. GCV takes each
residual to show the noise. But where few counts are expected most residuals do not, and equal neighbours pass for a
perfect fit. So a fifth of the data are held out, the rest are fitted, and the score is the deviance of that fifth. A
small problem takes up to five such folds in turn. This score needs neither dof nor the detector's gain. (Splitting each
count at random does as well, but only if the gain is known.) With many counts GCV is better: the error of A then
outweighs the noise, and x bends at the held-out data to fit that error.

References: S. Ramani, T. Blu and M. Unser, IEEE Trans. Image Process. 17(9), 2008; M. Stone, J. R. Stat. Soc. B 36(2),
1974.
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
from ..minimisers.base import Descent, Iterate, Log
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
"""The size e of a perturbation is this multiple of the root mean square of the residual."""
_PERTURBATION_IF_BLACK_BOX = 0.15
"""A black-box prior has this smaller multiple. A trained prior responds sharply to more noise, so a larger e would
bias dof upwards."""
_LEAST_PERTURBATION = 0.7
"""Below this power of eps, e would be lost in the rounding of b."""

MISFIT = 0
"""This column of a point's values holds the misfit."""
PENALTY = 1
"""This column holds the penalty, with its factor lambda."""
DOF = 2
"""This column holds the degrees of freedom of the fit."""
CORRELATION_OR_SCORE = 3
"""This column has two meanings. From a `PointSolver` it holds the correlation between neighbours in the residual.
`Folds` overwrites that with the logarithm of the held-out score, since counts are independent."""
LOG_KURTOSIS = 4
"""This column holds the logarithm of the residual's kurtosis, and exists only if the problem `is_overdetermined`."""

PointValues = Float[Array, " values"]
"""The values at one point of a path, in the columns `MISFIT` to `LOG_KURTOSIS`."""
Attach = Callable[[ScaledProblem, Iterate], Iterate]
"""A function that gives an iterate the derivatives of a minimiser of the problem."""

FOLDS = 5
"""Cross-validation has the usual number of folds. With fewer data left to fit, lambda would suit another problem."""
Masks = Bool[Array, "folds *m"]


class Counted(NamedTuple):
    """The part of a problem over which a rule's sums run. They are then scaled up to all the data.

    The sample of a large picture is a mosaic of tiles, and the sums leave out the seams between them.
    """

    data: Bool[Array, "*m"]
    sites: Bool[Array, "*n"]
    """The sites of the penalty's terms that count. The sites have to be laid out as the entries of x are."""

    def weights(self, problem: ScaledProblem) -> tuple[Vector, Vector]:
        """The factors on the data and on the sites."""
        observed, dtype = problem.system.observed, problem.system.unit.dtype
        count = jnp.sum(self.data if observed is None else self.data & observed, dtype=dtype)
        factor = problem.system.observed_count / safe_divisor(count)
        return factor * self.data, factor * self.sites


class Solved(NamedTuple):
    """The result of the solves at one lambda."""

    iterates: Iterate
    log: Log
    point: PointValues
    dof: Scalar
    """The degrees of freedom, before `_point_values` scales them. An estimate by probes is valid only on the path."""
    residual: Vector
    """The residual of the unperturbed solve, from which `Folds` takes its score."""


class PointSolver(eqx.Module):
    """Solves a problem at one lambda, for the data and for each probe, and returns the values of that point."""

    descent: Descent
    signs: Signs | None
    """The probes, one to a row; None if dof is not estimated by probes."""
    factors: Cholesky | Banded | None
    """The factorisation of the Hessian, or None. It gives dof as an exact trace, where few data would need dozens of
    probes."""
    counted: Counted | None = eqx.field(default=None, kw_only=True)
    """The part of the problem over which sums run; None for the whole problem."""

    @property
    def columns(self) -> int:
        """The number of iterates that are kept: one for the data, and one for each probe."""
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
        """The solves at lam, started from `iterates`, and to a loose tolerance if `loose`.

        The probes are solved only if `on_path`, which is false at the rule's final choice. If `silent`, no step is
        logged.
        """
        budget = self.descent.budget(log, loose)._replace(silent=silent)
        if self.signs is None:
            found, log, _ = self.descent.run(problem, lam, row(iterates, 0), log, budget)
            iterates = jax.tree.map(lambda v: v[None], found)
            found = attach(problem, found)
            # With neither probes nor factors, the rule needs no dof, and 1 is a placeholder.
            dof = jnp.ones_like(lam) if self.factors is None else self.factors.dof(problem.on_active_set(found.x), lam)
            return Solved(iterates, log, _point_values(problem, lam, found, dof), dof, found.residual)

        def column(carry: tuple[Iterate, Log, Iterate, Scalar], inputs: tuple[Index, Vector]) -> tuple[Any, Scalar]:
            # Column 0 is the unperturbed solve. The others repeat its steps and weights, so that the errors cancel.
            iterates, log, unperturbed, length = carry
            j, p = inputs
            share = _PERTURBATION_IF_BLACK_BOX if problem.has_black_box else _PERTURBATION
            e = share * norm(unperturbed.standardised) / jnp.sqrt(problem.system.size) + eps(lam) ** _LEAST_PERTURBATION
            weights = 1.0 if unperturbed.weights is None else unperturbed.weights
            is_perturbed = j > 0
            # `holding` freezes the noise model's weights at those of the unperturbed solve.
            perturbed = problem.perturbed(e * p / weights).holding(is_perturbed, unperturbed.weights)
            perturbed = dataclasses.replace(perturbed, valid=problem.valid & (on_path | ~is_perturbed))
            own = budget._replace(length=where(is_perturbed, length, budget.length), is_perturbed=is_perturbed)
            found, log, taken = self.descent.run(perturbed, lam, row(iterates, j), log, own)
            iterates = write(iterates, j, found)
            found = attach(perturbed, found._replace(memory=None))
            change = weights * (found.residual - unperturbed.residual)
            residual_dof = _residual_dof(problem, unperturbed, p, change, e, self.counted)
            unperturbed = unperturbed._replace(**select(is_perturbed, _fit_fields(unperturbed), _fit_fields(found)))
            return (iterates, log, unperturbed, where(is_perturbed, length, taken)), residual_dof

        signs = jnp.concatenate([jnp.zeros_like(self.signs[:1]), self.signs])
        start = iterates, log, Iterate.at(problem, problem.system.zeros()), jnp.zeros_like(lam)
        (iterates, log, unperturbed, _), estimates = lax.scan(column, start, (literal(range(self.columns)), signs))
        # Column 0 has p = 0, so it adds nothing to the sum. Covariates are fitted apart from x, and do not count.
        dof = problem.system.observed_count - problem.fidelity.covariate_count - jnp.sum(estimates) / len(self.signs)
        return Solved(
            iterates, log, _point_values(problem, lam, unperturbed, dof, self.counted), dof, unperturbed.residual
        )


def _residual_dof(
    problem: ScaledProblem, unperturbed: Iterate, p: Vector, change: Vector, e: Scalar, counted: Counted | None
) -> Scalar:
    """Return m - dof, from the `change` that a probe makes in the standardised residual.

    For Gaussian noise this is p'change / e. With another noise model, each datum has a share between 0 and 1 in the
    misfit, and the rest of the datum counts as not fitted: its change is taken to be the perturbation e p itself.
    """
    if (noise := problem.fidelity.noise) is not None and noise.independent:
        # Where no counts are expected, x follows the perturbation, though there is no noise for it to follow.
        shares = problem.fidelity.shares(problem.system.unit * unperturbed.residual)
        change = shares * change + (1 - shares) * e * p
    elif problem.fidelity.has_scale:
        # An outlier is never fitted, yet says little of the noise. Counted in full, it would let the scale collapse.
        assert unperturbed.weights is not None
        shares = problem.fidelity.shares(problem.system.unit * unperturbed.residual)
        # So each datum's change counts by its squared weight, scaled so that these add up to the sum of the shares.
        # The factor p * p is 1 at the observed data, and 0 elsewhere.
        squares = unperturbed.weights**2 * p * p
        weights = squares * dot(shares * p, p) / safe_divisor(dot(squares, p * p))
        change = weights * change + (1 - shares) * e * p
    return dot(p if counted is None else counted.weights(problem)[0] * p, change) / e


def _fit_fields(iterate: Iterate) -> dict[str, Any]:
    """The fields of the unperturbed iterate that the perturbed solves and `_point_values` need."""
    return {"x": iterate.x, "residual": iterate.residual, "weights": iterate.weights}


def _point_values(
    problem: ScaledProblem, lam: Scalar, found: Iterate, dof: Scalar, counted: Counted | None = None
) -> PointValues:
    """Return the values of the point `found`.

    Data that expect no counts cannot show noise, so m should leave them out. The curve has one m for all its points, so
    the misfit, the penalty and dof are instead divided by the share of the data that remain.
    """
    residual, of_sites = found.standardised, None
    if counted is not None:
        of_data, of_sites = counted.weights(problem)
        residual = jnp.sqrt(of_data) * residual
    values = jnp.stack([dot(residual, residual), lam * problem.penalty(found.x, of_sites), dof])
    values = jnp.append(values / informative_share(problem, found), mean_correlation(problem.system, residual))
    if not is_overdetermined(problem):
        return values
    # kurtosis = m sum r^4 / (sum r^2)^2.  Only `deblur` sets `counted`, and it is never overdetermined.
    squares = abs2(residual) / safe_divisor(dot(residual, residual))
    return jnp.append(values, jnp.log(safe_divisor(problem.system.observed_count * dot(squares, squares))))


def is_overdetermined(problem: ScaledProblem) -> bool:
    """Return whether the data outnumber the unknowns, and the penalty is not quadratic.

    That is usual in tomography. A grid of pixels cannot follow a true edge, and with so many data x cannot hide that
    error, so it stays in the residual. The rule detects it by the kurtosis.
    """
    m, n = problem.system.A.shape
    return m > n and problem.prior is not None


def informative_share(problem: ScaledProblem, found: Iterate) -> Scalar | float:
    """The share of the data whose residuals can show the noise."""
    return problem.fidelity.informative(problem.system.unit * found.residual)


def draw_folds(count: int, problem: ScaledProblem, key: PRNGKeyArray | None) -> Masks:
    """The masks of `count` random folds, or of all if there are fewer. Each is true at the data that it holds out."""
    system = problem.system
    fold = random_bits(system.b.shape, key) % np.uint32(FOLDS)
    folds = jnp.stack([fold == k for k in range(min(count, FOLDS))])
    return folds if system.observed is None else folds & system.observed


class Folds(PointSolver):
    """A `PointSolver` that also scores each lambda by cross-validation.

    Each fold has iterates of its own. Only fold 0 has its probes solved, and fold 0 alone runs unless `wanted`.
    """

    folds: Masks
    wanted: Flag
    """Whether the counts are so few that data are held out."""

    @property
    def columns(self) -> int:
        return len(self.folds) * self._one_fold.columns

    @property
    def _one_fold(self) -> PointSolver:
        return PointSolver(self.descent, self.signs, self.factors, counted=self.counted)

    def _scored(self, held: Bool[Array, "..."]) -> Bool[Array, "..."]:
        return held if self.counted is None else held & self.counted.data

    def first_x(self, problem: ScaledProblem) -> Vector:
        """A flat x if data are held out. Any other has seen those data, and a loose solve would not forget them."""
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
        holds_out = self.wanted & on_path
        count = len(self.folds)

        def fold(log: Log, inputs: tuple[Index, Bool[Array, "*m"], Iterate]) -> tuple[Log, Any]:
            k, held, start = inputs
            own = dataclasses.replace(problem, valid=problem.valid & (holds_out | (k == 0))).without(held & holds_out)
            found = self._one_fold.solve(own, lam, start, log, loose, on_path & (k == 0), attach, silent=k > 0)
            deviance = problem.fidelity.deviance(found.residual, self._scored(held))
            return found.log, (found.iterates, found.point, found.dof, deviance)

        by_fold = jax.tree.map(lambda v: v.reshape(count, -1, *v.shape[1:]), iterates)
        log, (by_fold, points, dofs, deviances) = lax.scan(fold, log, (literal(range(count)), self.folds, by_fold))
        iterates = jax.tree.map(lambda new, old: new.reshape(old.shape), by_fold, iterates)
        score = jnp.sum(deviances) / safe_divisor(jnp.sum(self._scored(self.folds), dtype=lam.dtype))
        return Solved(iterates, log, _with_score(entry(points, 0), score), entry(dofs, 0), entry(iterates.residual, 0))


def _with_score(point: PointValues, score: Scalar) -> PointValues:
    """The point with the logarithm of the held-out `score` in place of the correlation."""
    return put(point, CORRELATION_OR_SCORE, jnp.log(score + jnp.finfo(score.dtype).tiny ** 0.5))
