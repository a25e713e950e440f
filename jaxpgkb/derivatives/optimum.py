"""The derivatives of x, lambda, the criterion and dof, with respect to the problem and the rule.

A strategy finds these values with no derivatives, and `differentiable` attaches them. Lambda is a root of the rule's
slope on a local curve, and x is the minimiser at that lambda, so both are differentiated implicitly.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from ..curves import Curve, Expansion, Normalisation
from ..plumbing.arrays import Flag, Scalar, Vector, stop_gradient
from ..plumbing.closures import Hoisted
from ..plumbing.limits import is_built_in
from ..problem.scaled import ScaledProblem
from ..rules.base import ParameterRule
from ..selection.strategies import Found, Strategy
from ..solution import Code
from .implicit import Choice, curve_at, deferred, root
from .local import Local, Swept


class Optimum(NamedTuple):
    """The results of a solve that have derivatives."""

    x: Vector
    lam: Scalar
    criterion: Scalar | None
    """The rule's criterion. For a likelihood, this holds the least objective until `_likelihood` adds the determinant.
    """
    dof: tuple[Scalar, Scalar] | None
    """dof and m - dof."""


def differentiable(
    problem: ScaledProblem, rule: ParameterRule, strategy: Strategy, found: Found
) -> tuple[Optimum, Normalisation | None]:
    """Return what was `found`, with its derivatives. If the rule is a likelihood, return its normalisation too."""
    criterion = None if found.near is None else _score(stop_gradient(rule), found.near, found.lam)
    optimum = stop_gradient(Optimum(found.x, found.lam, criterion, found.dof))
    # After a caution about lambda, lambda is not a root of the rule's slope.
    chosen = (found.code == Code.SUCCESS) | (found.code == Code.SHARED_NULL_SPACE)
    inputs = _Inputs(problem, rule, _rule_functions(problem, rule, found), found.local, chosen)
    optimum = deferred(_near, inputs, optimum)
    x, lam = optimum.x, optimum.lam
    if rule._is_likelihood:
        curve = _likelihood(problem, strategy, optimum, found)
        return optimum._replace(criterion=rule.criterion(curve, lam)), stop_gradient(curve.at_centre)
    if criterion is None:
        # The strategy built no curve, since lambda was known. The criterion then comes from x alone.
        penalty = problem.penalty(x) if problem.prior is None or rule.known is None else problem.prior.value(x)
        return optimum._replace(criterion=rule.criterion(curve_at(problem.weighted_at(x), x, lam, penalty), lam)), None
    return optimum, None


def _score(rule: ParameterRule, curve: Curve, lam: Scalar) -> Scalar:
    """Return the `Optimum.criterion` at lam."""
    return curve.misfit(lam) + curve.penalty(lam) if rule._is_likelihood else rule.criterion(curve, lam)


class _RuleFunctions(NamedTuple):
    """The rule's two functions of (curve, lam), as pytrees."""

    slope: Callable[[Curve, Scalar], Scalar]
    score: Callable[[Curve, Scalar], Scalar]


def _rule_functions(problem: ScaledProblem, rule: ParameterRule, found: Found) -> _RuleFunctions:
    """Return the rule's slope and score as pytrees.

    A user's rule may close over traced arrays. A derivative sees them only if they are made explicit, by tracing the
    functions on an example of the curve.
    """
    functions = _RuleFunctions(Partial(type(rule).slope, rule), Partial(_score, rule))
    if all(is_built_in(type(part)) for part in rule._parts()):
        return functions

    def local_curve() -> Curve | None:
        curve_of = found.local.curve(problem, rule, found.x, found.lam)
        return None if curve_of is None else curve_of(problem)

    example = jax.eval_shape(local_curve)
    return functions if example is None else _RuleFunctions(*(Hoisted(fn, example, found.lam) for fn in functions))


class _Inputs(NamedTuple):
    """All that the optimum depends on."""

    problem: ScaledProblem
    rule: ParameterRule
    functions: _RuleFunctions
    local: Local
    chosen: Flag
    """Whether lambda is a root of the rule's slope."""


def _near(here: _Inputs, found: Optimum) -> Callable[[_Inputs], Optimum]:
    """Return the optimum as a function of inputs near `here`, where it has the value `found`."""
    local = here.local
    curve_of = local.curve(here.problem, here.rule, found.x, found.lam)

    def optimum(inputs: _Inputs) -> Optimum:
        problem, functions, lam = inputs.problem, inputs.functions, inputs.rule.known
        if curve_of is None:
            assert lam is not None
            return Optimum(local.minimiser(problem, lam, found.x), lam, None, None)
        curve, criterion, dof = curve_of(problem), None, None
        if lam is None:
            lam = root(Choice(functions.slope, curve, here.chosen), found.lam)
        if found.criterion is not None:
            criterion = functions.score(curve, lam)
        x = local.minimiser(problem, lam, found.x)
        if found.dof is not None:
            fitted = local.dof(problem, curve, lam, x)
            dof = fitted, curve.size - fitted
        return Optimum(x, lam, criterion, dof)

    return optimum


def _likelihood(problem: ScaledProblem, strategy: Strategy, optimum: Optimum, found: Found) -> Expansion:
    """Return the curve at the optimum, with the `Normalisation` of the quadratic model there, in the user's units.

    If the problem is not quadratic, this is Laplace's approximation to the likelihood.
    """
    x, lam = optimum.x, optimum.lam
    system = dataclasses.replace(problem.newton_model(x), free=problem.free(x))
    log_determinant, nullity = strategy.traces(stop_gradient(system)).log_determinant(system.homogeneous(), lam)
    # A was divided by unit / x_unit, which changes the determinant only along the null space of M.
    log_determinant += 2 * nullity * (jnp.log(system.unit) - jnp.log(problem.x_unit))
    size = (found.near or system).size
    data_count = size
    if (covariates := problem.fidelity.covariates(None)) is not None:
        log_determinant += covariates.log_determinant
        data_count = size + len(covariates.mix)
    reals_per_datum = jnp.full_like(data_count, 1 + jnp.iscomplexobj(x))
    normalisation = Normalisation(log_determinant, nullity, data_count, reals_per_datum)
    curve = dataclasses.replace(curve_at(system, x, lam), size=size, at_centre=normalisation)
    if not problem.quadratic or optimum.criterion is None:
        return curve

    # The strategy's least objective has more digits than the objective at the rounded x.
    least, at_x = optimum.criterion, curve.objective[0]
    if not isinstance(found.local, Swept):
        # The derivative is taken from the objective at x, in which the derivative of x makes up for its rounding.
        least = stop_gradient(least) + (at_x - stop_gradient(at_x))
    return dataclasses.replace(curve, objective=jnp.stack([least, 0 * lam]))
