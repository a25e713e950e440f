"""The alternating direction method of multipliers, at a given lambda.

All that is not quadratic acts on a copy of its own: the misfit on A x, a `Term` on K x, and the bounds on x. With
E x = (A x, K x, x), and a penalty parameter rho for each copy, an iteration is

    z = prox(v)                                        one datum, one site or one unknown at a time
    x = argmin lam x'Mx + rho |E x - (2 z - v)|^2      a linear solve with constant coefficients
    v = v + relaxation (E x - z)

Reference: J. Eckstein and D. P. Bertsekas, Math. Program. 55, 1992.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..inverse.base import Stepper
from ..model.fidelity import Deflated
from ..model.problem import Problem
from ..model.system import System, typical_gain
from ..operators.algebra import Congruent, Diagonal
from ..operators.base import Operator
from ..operators.penalties.edges import spread
from ..operators.terms import Term, prox
from ..plumbing.arrays import Scalar, Vector, dot, eps, mean, norm, pseudorandom, safe_divisor, safe_norm
from ..spectral.table import Values

_RELAXATION = 1.8
"""Nearly 2, which would be twice as fast as 1 but need not converge."""
_ITERATIONS = 3
"""In a step. Looking at the result, and changing rho, cost about as much as one more."""
_THRESHOLD = 0.16
"""The first proximal map of a term halves features of this size, relative to those of white noise as large as x."""
_BOUNDS = 0.3
"""The first rho for the bounds, beside the rest of the penalty."""
_DATA, _DATA_IF_BOUNDED, _DATA_IF_NOISE = 1.4, 2.8, 0.5
"""rho for the data, beside the geometric mean of the curvatures of the misfit and the penalty. With a noise model it is
beside the misfit's alone: the data with the largest weights would lag otherwise."""
_WEIGHT_OF_STEP = 0.05, 10.0
"""The range of |weights * A dx| / |A dx|, which is the rho for the data. The weights have a root mean square of 1."""
_MEMORY = 0.88
"""The share of the residuals that is remembered from step to step. On the last ones alone, rho swings 100-fold."""
_WIDEST = 4.0
"""The largest imbalance that one step may act on."""
_MULTIPLIER_POWER = 0.75
"""The power of a change in lambda that the multipliers of the data follow. At 1 they stay in balance with the rest, and
at 0 they keep the residual."""


class Copies(NamedTuple):
    """Something for each copy that the problem has."""

    data: Any
    features: Any
    bounded: Any


class Iterate(NamedTuple):
    x: Vector
    fit: Vector
    """A x + C c, kept so that it costs no product."""
    v: Copies


class Run(NamedTuple):
    iterate: Iterate
    tangents: Iterate | None
    """Its derivatives along probes of b. They give dof, with the true Hessian and the active set in it."""
    scales: Copies
    """rho, with what depends on lambda taken out. See `ADMM.rho`."""
    movement: Copies
    """How far each multiplier over lambda, and each copy, has moved of late."""
    rho: Copies
    lam: Scalar
    """These two are those of the last step, by which v is scaled."""


class ADMM(eqx.Module):
    """A problem in the form above."""

    problem: Problem
    A: Operator
    """Its norm is near 1."""
    weights: Vector | Scalar
    """They turn its output into data."""
    M: Operator
    """The quadratic part of the penalty."""
    gram: Operator | None
    """K'K."""
    norms: tuple[Scalar, Scalar | None]
    """The root mean square eigenvalues of those two."""
    scales: Copies
    """The first `Run.scales`."""
    least: Scalar | None
    """The least scale for the features at which the proximal map has one value. Below 0 if the term is convex."""
    inverse: Any = None
    """The `Inverse` for the linear solve. `plan` makes it from `system`."""

    @staticmethod
    def of(problem: Problem, unweighted: bool) -> "ADMM":
        """If `unweighted`, the user's weights are left out of A, so that a transform can take it."""
        fidelity, system, term, m = problem.fidelity, problem.system, problem.term, problem.m_root
        A, weights = (fidelity.unweighted, fidelity.weights) if unweighted else (fidelity.least_squares(None)[0], 1.0)
        assert A is not None
        first, dtype = fidelity.first_weights(), system.b.dtype
        squares = jnp.broadcast_to(jnp.square(weights * (1.0 if first is None else first)), system.b.shape)
        rms = safe_divisor(jnp.sqrt(jnp.sum(squares, dtype=system.unit.dtype) / jnp.maximum(system.signs, 1)))
        M, m_norm, gram, gram_norm, scale, least = system.M, system.m_norm, None, None, None, None
        if term is not None:
            M, gram = Congruent(term.completed(Diagonal(A.in_shape, 0.0)).prepared(), m), term._gram(dtype).prepared()
            m_norm = safe_norm(M.mv(pseudorandom(A.in_shape, dtype))) / math.sqrt(A.shape[1])
            gram_norm = typical_gain(gram, dtype)
            size = _THRESHOLD * problem.x_unit * spread(problem.first_estimate) * jnp.sqrt(gram_norm)
            scale, least = (m * (m * v) for v in _curvatures(term, size, problem.first_estimate))
        whole = m_norm if scale is None or gram_norm is None else m_norm + scale * gram_norm
        scales = Copies(jnp.ones_like(rms), scale, None if problem.bounds is None else _BOUNDS * whole)
        return ADMM(problem, A * rms, weights / rms, M, gram, (m_norm, gram_norm), scales, least)

    def system(self, scales: Copies) -> System:
        """That of the linear solve, whose matrix is A'A + lam / rho.data M."""
        M, m_norm = self.M, self.norms[0]
        if self.gram is not None:
            M, m_norm = M + self.gram * scales.features, m_norm + scales.features * self.norms[1]
        if scales.bounded is not None:
            M, m_norm = M + Diagonal(M.in_shape, scales.bounded), m_norm + scales.bounded
        return dataclasses.replace(self.problem.system, A=self.A, M=M, m_norm=m_norm)

    def rho(self, scales: Copies, lam: Scalar) -> Copies:
        factor = _DATA if self.problem.bounds is None else _DATA_IF_BOUNDED
        data = jnp.minimum(factor * jnp.sqrt(lam * self.system(scales).m_norm), 1)
        noise = self.problem.fidelity.noise
        data = scales.data * (data if noise is None else jnp.where(noise.reweights, _DATA_IF_NOISE, data))
        return jax.tree.map(lambda scale: lam * scale, scales)._replace(data=data)

    def copies(self, x: Vector, fit: Vector | None) -> Copies:
        """E x."""
        term, bounds = self.problem.term, self.problem.bounds
        return Copies(fit, None if term is None else term.features(x), None if bounds is None else x)

    def start(self, x: Vector, lam: Scalar, probes: int) -> Run:
        fit = self.A.mv(x)
        fit += self._covariates(self.problem.fidelity.b / safe_divisor(self.weights) - fit)
        iterate = Iterate(x, fit, self.copies(x, fit))
        tangents = jax.tree.map(lambda v: jnp.zeros((probes, *v.shape), v.dtype), iterate) if probes else None
        movement = jax.tree.map(lambda scale: jnp.zeros(2, scale.dtype), self.scales._replace(data=None))
        return Run(iterate, tangents, self.scales, movement, self.rho(self.scales, lam), lam)

    def feasible(self, iterate: Iterate) -> Vector:
        """x, exactly on the bounds that hold it."""
        return iterate.x if iterate.v.bounded is None else self.problem.clip(iterate.v.bounded)

    def step(self, run: Run, lam: Scalar, probes: Any, adaptation: Scalar) -> tuple[Run, Values]:
        """A few iterations. rho is then multiplied by its imbalance to the power `adaptation`."""
        fidelity, system, run = self.problem.fidelity, self.system(run.scales), self._rescaled(run, lam)
        rho = run.rho
        solve = jax.jit(self.inverse.refit(system).stepper(system, lam / rho.data))
        lagged = fidelity.noise_weights(fidelity.b - self.weights * run.iterate.fit)

        def noise_weights(v: Vector) -> Vector | float:
            if lagged is None:
                return 1.0
            return fidelity.proximal_weights(fidelity.b - self.weights * v, self.weights**2 / rho.data, lagged)

        def iteration(_: Any, carry: tuple[Iterate, Any, Scalar]) -> tuple[Iterate, Any, Scalar]:
            (iterate, tangents, _), omega = carry, noise_weights(carry[0].v.data)
            z, linear = jax.linearize(lambda v, b: self._prox(v, b, iterate.x, omega, lam, rho), iterate.v, fidelity.b)

            # The tangent of each iterate along a probe: prox by its Jacobian, and the rest is linear.
            def follow(tangent: Iterate, probe: Vector) -> Iterate:
                return self._advance(tangent, linear(tangent.v, probe / omega), lam, rho, solve)[0]

            new, image_norm = self._advance(iterate, z, lam, rho, solve)
            weight_of_step = norm(omega * self.weights * (new.fit - iterate.fit)) / safe_divisor(image_norm)
            return new, tangents and jax.vmap(follow)(tangents, probes), weight_of_step

        iterate, tangents, weight_of_step = lax.fori_loop(0, _ITERATIONS, iteration, (*run[:2], jnp.ones_like(lam)))
        omega, residual_dof = noise_weights(iterate.v.data), jnp.full_like(lam, jnp.nan)
        residual = omega * (fidelity.b - self.weights * iterate.fit)
        if tangents is not None:  # m - dof = E z'(z - d fit), for probes z
            residual_dof = dot(probes, probes - omega * self.weights * tangents.fit) / len(probes)
        values = jnp.stack([dot(residual, residual), lam * self.problem.penalty(iterate.x), system.size - residual_dof])
        return self._balanced(
            run.iterate, run._replace(iterate=iterate, tangents=tangents), weight_of_step, adaptation
        ), values

    def _prox(self, v: Copies, b: Vector, x: Vector, omega: Vector | float, lam: Scalar, rho: Copies) -> Copies:
        """`omega` are the weights of the noise model at the result."""
        problem, w, features = self.problem, omega * self.weights, None
        if problem.term is not None:
            step = problem.m_root * (lam / rho.features) * problem.m_root
            features = prox(problem.term, v.features, step, problem.term.features(x), problem.x_unit)
        # argmin |omega b - w z|^2 + rho |z - v|^2
        data = v.data + w / (rho.data + w * w) * (omega * b - w * v.data)
        return Copies(data, features, None if v.bounded is None else problem.clip(v.bounded))

    def _advance(self, old: Iterate, z: Copies, lam: Scalar, rho: Copies, solve: Stepper) -> tuple[Iterate, Scalar]:
        """The last two lines of an iteration, which are linear; and the last result of `solve`."""
        # (A'A + (lam M + rho K'K + rho I) / rho.data) dx = E' rho (2 z - v - E x) / rho.data - lam M x / rho.data
        gap = jax.tree.map(lambda z, v, Ex: 2 * z - v - Ex, z, old.v, self.copies(old.x, old.fit))
        r = -lam / rho.data * self.M.mv(old.x)
        if self.problem.term is not None:
            r += rho.features / rho.data * self.problem.term.adjoint(gap.features)
        if gap.bounded is not None:
            r += rho.bounded / rho.data * gap.bounded
        dx, image, image_norm = solve(gap.data, r)
        x, fit = old.x + dx, old.fit + image + self._covariates(gap.data)
        # v += relaxation (E x - z)
        v = jax.tree.map(lambda v, Ex, z: v + _RELAXATION * (Ex - z), old.v, self.copies(x, fit), z)
        return Iterate(x, fit, v), image_norm

    def _covariates(self, y: Vector) -> Vector | float:
        """What they can fit of y."""
        return y - self.A.covariates.remove(y) if isinstance(self.A, Deflated) else 0.0

    def _rescaled(self, run: Run, lam: Scalar) -> Run:
        """For a new rho and lambda. v - E x is a multiplier over rho, and the multipliers follow lambda."""
        rho, change = self.rho(run.scales, lam), lam / run.lam
        factors = jax.tree.map(lambda old, new: old / new * change, run.rho, rho)
        factors = factors._replace(data=run.rho.data / rho.data * change**_MULTIPLIER_POWER)

        def rescale(iterate: Iterate) -> Iterate:
            Ex = self.copies(iterate.x, iterate.fit)
            return iterate._replace(v=jax.tree.map(lambda v, Ex, f: Ex + f * (v - Ex), iterate.v, Ex, factors))

        tangents = run.tangents and jax.vmap(rescale)(run.tangents)
        return run._replace(iterate=rescale(run.iterate), tangents=tangents, rho=rho, lam=lam)

    def _balanced(self, old: Iterate, run: Run, weight_of_step: Scalar, adaptation: Scalar) -> Run:
        """Residual balancing (B. He, H. Yang and S. Wang, J. Optim. Theory Appl. 106, 2000), in a form with no units.

        rho tends to the movement of a multiplier over that of its copy. For the data that ratio is known: it is
        `weight_of_step`.
        """
        new = run.iterate

        def further(movement: Float[Array, "2"], scale: Scalar, v: Vector, before: Vector, moved: Vector) -> Vector:
            return _MEMORY * movement + jnp.stack([scale * norm(v - before - moved), norm(moved)])

        parts = run.scales, new.v, old.v, self.copies(new.x - old.x, None)
        movement = jax.tree.map(further, run.movement, *(part._replace(data=None) for part in parts))
        wanted = jax.tree.map(lambda t: t[0] / safe_divisor(t[1]), movement)._replace(
            data=jnp.clip(weight_of_step, *_WEIGHT_OF_STEP)
        )

        def towards(scale: Scalar, wanted: Scalar, first: Scalar) -> Scalar:
            reach = eps(first) ** -0.5  # a multiplier may stand still, as that of a bound does when none is met
            imbalance = jnp.clip(wanted / scale, 1 / _WIDEST, _WIDEST)
            return jnp.clip(scale * imbalance**adaptation, first / reach, first * reach)

        scales = jax.tree.map(towards, run.scales, wanted, self.scales)
        if self.least is not None:
            scales = scales._replace(features=jnp.maximum(scales.features, self.least))
        return run._replace(scales=scales, movement=movement)


def _curvatures(term: Term, size: Scalar, like: Vector) -> tuple[Scalar, Scalar]:
    """The weight of features of this size, but at least the second result: twice the most negative curvature."""
    sites = term.features(like)[0]
    sizes = size * jnp.exp2(jnp.linspace(-16, 4, sites.size, dtype=size.dtype)).reshape(sites.shape)
    least = -2 * jnp.min(jax.jvp(lambda s: s * term.weight(s), (sizes,), (jnp.ones_like(sizes),))[1])
    return safe_divisor(jnp.maximum(mean(term.weight(jnp.full_like(sizes, size))), least)), least
