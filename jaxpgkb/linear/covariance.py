"""Samples and diagonals of the covariance G^-1, with no factorisation.

If R R' = M, and e1 and e2 are white noise, then A'e1 + sqrt(lam) R e2 has the covariance G. So the solution x of G x =
A'e1 + sqrt(lam) R e2 has the covariance G^-1, and a sample costs one solve. Where M does not know its root R, a
Chebyshev series for the square root supplies R e2.

A variance is an entry on the diagonal of B B', where B maps the noise to x. With white noise e, each product B e gives
that diagonal with a relative error of 1.4. Here the sites are given colours, so that sites of one colour are far apart,
and a product has random signs on one colour alone. The error then comes only from pairs of distant sites, and is no
worse than with white noise however far the correlations reach.

In a gap in the data G is lam M alone, and is nearly singular on every smooth bump that fits there, which neither a
symbol nor a diagonal sees. So `with_coarse_levels` adds P diag(excess) P' to a preconditioner, on ever coarser grids of
cubic B-splines P. The excess is what the inverse of diag(P'GP) has above its usual value. Without this term, error bars
across a hole take three times as long, with second differences.

Reference, for the coarse levels: J. H. Bramble, J. E. Pasciak and J. Xu, Math. Comp. 55, 1990.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..operators.base import Operator
from ..plumbing.arrays import (
    Index,
    LinearMap,
    Scalar,
    Shape,
    T,
    Vector,
    White,
    abs2,
    clip,
    combine,
    dot,
    eps,
    hashed,
    largest,
    literal,
    magnitude,
    mean,
    norm,
    pseudorandom,
    real_dtype,
    safe_divisor,
    sqrt,
    stop_gradient,
    when,
    where,
    zeros_from,
)
from ..plumbing.widths import groups, map_in_turns, solves_at_once
from ..problem.scaled import System
from ..solution import Code, Outcome, flag
from .base import ALL_DIGITS, Covariance, Preconditioner
from .cg import step_limit

_SERIES_DEGREE = 300
"""The Chebyshev series for the root of M has this degree. Each term costs a product with M, and lowers the error."""
SERIES_ERROR = 4e-6
"""The Chebyshev series adds this much to the small eigenvalues of M, relative to a typical eigenvalue."""
_POWER_STEPS = 30
"""The power method takes this many steps to estimate the norm for the series, at one product with M each."""
_NORM_MARGIN = 1.25
"""The estimate of the norm is raised by this factor. The power method errs low, and the series would then diverge."""

_SPLINE = np.array([1, 4, 6, 4, 1]) / 16
"""These coefficients write a cubic B-spline in terms of the B-splines of half its width."""
_PERIOD = 4
"""Splines this far apart do not overlap, so one product with G finds the diagonal for all of them."""
_USUAL_FACTOR = 2
"""An entry of 1 / diag(P'GP) up to this multiple of 1 / mean(diag(P'GP)) is left to the rest of the preconditioner."""
_LEVEL_WEIGHT = 0.5
"""Each level has this weight, since neighbouring levels share their smooth part. From 0.3 to 1, CG takes about as
long."""

_COLOURS = 61
"""A round of the estimate of a diagonal takes this many solves. More colours put the sites of each further apart."""
_MOST_ROUNDS = 8
"""This many rounds bound the cost of a diagonal. Where correlations are short, one round is enough."""
_DEVIATION_TOLERANCE = 0.035
"""The rounds are chosen for this root mean square relative error in a standard deviation. Their number is rounded
down, so a single round leaves up to 1.4 times this error."""
_SAMPLE_ERROR = 0.03
"""A sample may have this relative error. A smaller error would cost more steps of CG."""
_LOOSEST_RTOL = 3e-3
"""No sample has a larger relative residual than this, however well conditioned G appears."""
_TOLERABLE_CHANGE = 0.1
"""A relative change this large in the least eigenvalue of G, from rounding or an inexact root, deserves a caution."""


def root_product(M: Operator, white: White, dtype: Any) -> Vector:
    """Return noise with the covariance M, as R e where R R' = M and e is white."""

    def exact() -> Vector:
        return M._root_product(white).astype(dtype)

    def series() -> Vector:
        return _series(M.mv, M.diagonal(), white(M.in_shape)).astype(dtype)

    known = M._has_root()
    if isinstance(known, bool):
        return exact() if known else series()
    return lax.cond(known, exact, series)


def _series(M: LinearMap, diagonal: Vector | None, e: Vector) -> Vector:
    """Return R e, where R = D S^(1/2), S = D^-1 M D^-1, and D^2 is the `diagonal` of M if that is known."""
    diagonal = stop_gradient(diagonal)
    D = jnp.ones((), e.real.dtype) if diagonal is None else sqrt(diagonal + eps(e) * largest(diagonal))
    D = safe_divisor(D).astype(e.real.dtype)

    def S(v: Vector) -> Vector:
        return M(v / D) / D

    def power_step(_: Index, v: Vector) -> Vector:
        return stop_gradient(S(v / safe_divisor(norm(v))))

    dominant = lax.fori_loop(0, _POWER_STEPS, power_step, pseudorandom(e.shape, e.dtype))
    top = _NORM_MARGIN * safe_divisor(norm(dominant))

    # sqrt(s / top) = (2 / pi) (1 + sum_j (-1)^(j+1) 2 / (4 j^2 - 1) T_j(t)), where t = 2 s / top - 1
    def add_term(carry: tuple[Vector, Vector, Vector], weight: Scalar) -> tuple[tuple[Vector, Vector, Vector], None]:
        before, here, total = carry
        # T_{j+1} = 2 t T_j - T_{j-1}
        return (here, 4 * S(here) / top - 2 * here - before, total + weight * here), None

    j = np.arange(1, _SERIES_DEGREE + 1)
    weights = jnp.asarray((-1.0) ** (j + 1) * 2 / (4 * j**2 - 1), top.dtype)
    scale = 2 / np.pi * jnp.sqrt(top) * D
    (_, _, total), _ = lax.scan(add_term, (e, 2 * S(e) / top - e, e), weights)
    return scale * total


@functools.cache
def _strides(ndim: int, colours: int) -> tuple[int, ...]:
    """Return the strides that keep the nearest two sites of one colour furthest apart.

    The colour of a site is the inner product of its indices with the strides, modulo the number of colours.
    """
    reach = math.ceil(colours ** (1 / ndim)) + 1
    offsets = np.array([v for v in itertools.product(range(-reach, reach + 1), repeat=ndim) if any(v)])
    candidates = [tuple(pow(base, j, colours) for j in reversed(range(ndim))) for base in range(1, colours)]

    def least_squared_distance(strides: tuple[int, ...]) -> int:
        same_colour = offsets @ strides % colours == 0
        return np.sum(offsets**2, 1)[same_colour].min(initial=colours**2)

    return max(candidates, key=least_squared_distance)


def summed_over_colours(product: Callable[[White], T], colours: int, dtype: Any, seed: Any, at_once: int) -> T:
    """Return the sum of `product(white)` over the colours, where `white` gives random signs on one colour.

    Summed over all the colours, each array from `white` has the identity as its covariance.
    """

    def one(colour: Index) -> T:
        calls = itertools.count()

        def white(shape: Shape) -> Vector:
            call = next(calls)
            strides = _strides(len(shape), colours)
            place = sum(stride * lax.broadcasted_iota(jnp.int32, shape, axis) for axis, stride in enumerate(strides))
            # Each array starts at another colour, so that arrays on one grid do not share their sites.
            here = (place + call * round(0.382 * colours)) % colours == colour
            return (here * where(hashed(shape, seed + call) >> 31, 1, -1)).astype(dtype)

        return product(white)

    def add(total: T, block: Index) -> tuple[T, None]:
        found = jax.tree.map(lambda v: v[None], one(block[0])) if len(block) == 1 else jax.vmap(one)(block)
        weights = (block < colours).astype(real_dtype(dtype))  # The last block may be padded.
        return jax.tree.map(lambda total, v: total + combine(weights, v), total, found), None

    turns, width = groups(colours, at_once)
    zeros = zeros_from(one, literal(0))
    blocks = jnp.arange(turns * width, dtype=jnp.int32).reshape(turns, width)
    return lax.scan(add, zeros, blocks)[0]


def _restrict(x: Vector) -> Vector:
    """Return P'x for one level, which halves each axis."""
    for axis, n in enumerate(x.shape):
        padded = jnp.pad(x, [(2, 2) if a == axis else (0, 0) for a in range(x.ndim)], "edge")
        terms = (float(w) * lax.slice_in_dim(padded, j, j + n, 2, axis) for j, w in enumerate(_SPLINE))
        x = functools.reduce(jnp.add, terms)
    return x


def with_coarse_levels(precondition: LinearMap, G: LinearMap, like: Vector) -> LinearMap:
    """Return `precondition` plus the sum of P diag(excess) P' over the coarse levels, for arrays shaped as `like`."""

    def pyramid(x: Vector) -> list[Vector]:
        levels = [x]
        while max(levels[-1].shape) > _PERIOD:
            levels.append(_restrict(levels[-1]))
        return levels[1:]

    def prolong(levels: list[Vector]) -> Vector:
        return jax.linear_transpose(pyramid, like)(levels)[0]

    blanks = zeros_from(pyramid, like)

    def add_comb(diagonals: list[Vector], i: Index) -> tuple[list[Vector], None]:
        """Return the diagonals of P'GP with the entries of one more level and phase filled in."""
        level, phase = divmod(i, _PERIOD**like.ndim)
        combs = [((level == k) & (_phases(v.shape) == phase)).astype(v.dtype) for k, v in enumerate(blanks)]
        responses = pyramid(G(prolong(combs)))
        return [d + comb * r for d, comb, r in zip(diagonals, combs, responses, strict=True)], None

    diagonals = lax.scan(add_comb, blanks, jnp.arange(len(blanks) * _PERIOD**like.ndim))[0]
    inverses = [1 / jnp.maximum(jnp.abs(d), eps(d) * magnitude(d)) * (d != 0) for d in diagonals]
    usual = [_USUAL_FACTOR / safe_divisor(mean(jnp.abs(d))) for d in diagonals]
    excesses = [_LEVEL_WEIGHT * jnp.maximum(v - u, 0) for v, u in zip(inverses, usual, strict=True)]
    return lambda r: precondition(r) + prolong([e * v for e, v in zip(excesses, pyramid(r), strict=True)])


def _phases(shape: Shape) -> Int[Array, "*shape"]:
    """Return a label for each site, shared by the sites whose indices agree modulo `_PERIOD`."""
    indices = (lax.broadcasted_iota(jnp.int32, shape, axis) % _PERIOD * _PERIOD**axis for axis in range(len(shape)))
    return functools.reduce(jnp.add, indices)


class Sampled(Covariance):
    """The covariance G^-1, known through iterative solves with random right-hand sides."""

    inverse: Preconditioner
    rtol: Scalar
    """A sample is accurate at this relative residual."""
    least: Scalar
    """This is an estimate of the least eigenvalue of G."""
    takes_every_round: bool = eqx.field(static=True)
    """A small problem takes every round, since it has too few sites in a colour to estimate how many it needs."""

    def __init__(self, inverse: Preconditioner, system: System, lam: Scalar, takes_every_round: bool) -> None:
        """Estimate the least eigenvalue of G, since a small residual says little where G is nearly singular."""
        z = system.restrict(pseudorandom(system.A.in_shape, system.b.dtype))

        # Inverse iteration takes two steps. An eigenvector has 1 / sqrt(n) of z, which the first solve must resolve.
        def step(v: Vector, rtol: Scalar) -> tuple[Vector, tuple[Scalar, Scalar]]:
            u = inverse.approximate(system, lam, v, rtol, step_limit(v))
            return u / safe_divisor(norm(u)), (dot(v, u), norm(u))

        z = z / safe_divisor(norm(z))
        rtols = jnp.array([_SAMPLE_ERROR / z.size**0.5, _SAMPLE_ERROR], lam.dtype)
        quotients, growths = lax.scan(step, z, rtols)[1]
        self.inverse = inverse
        self.least = 1 / safe_divisor(growths[1])
        self.takes_every_round = takes_every_round
        # |error| <= |residual| / least, and a sample has |x|^2 / |rhs|^2 = trace(G^-1) / trace(G).
        rtol = _SAMPLE_ERROR * self.least * sqrt(quotients[0] / safe_divisor(dot(z, system.normal(z, lam))))
        self.rtol = clip(rtol, eps(lam), _LOOSEST_RTOL)

    def times(self, system: System, lam: Scalar, v: Vector) -> Vector:
        return self.inverse.solve(system, lam, v, eps(lam) ** ALL_DIGITS)

    def covariance_fault(self, system: System, lam: Scalar) -> Outcome:
        of_root = where(system.M._has_root(), 0, SERIES_ERROR * lam * system.m_norm)
        perturbation = eps(lam) * system.normal_norm(lam) + of_root
        return flag(~(perturbation < _TOLERABLE_CHANGE * self.least), Code.INEXACT_ERROR_BARS)

    def dof_error(self, dof: Scalar) -> Scalar:
        return sqrt(dof / (_COLOURS * (_MOST_ROUNDS if self.takes_every_round else 1)))

    def _perturbed(self, system: System, lam: Scalar, white: White) -> tuple[Vector, Vector]:
        """Return a sample x, and the part A'e of its right-hand side."""
        of_data = system.A.rmv(white(system.A.out_shape))
        rhs = of_data + jnp.sqrt(lam) * root_product(system.M, white, of_data.dtype)
        return self.inverse.solve(system, lam, system.restrict(rhs), self.rtol), of_data

    def sample(self, system: System, lam: Scalar, white: White) -> Vector:
        return self._perturbed(system, lam, white)[0]

    def map_samples(self, system: System, sample: Callable[[Any], Vector], keys: Any) -> Vector:
        return map_in_turns(sample, keys, solves_at_once(system.A.shape))

    def diagonals(self, system: System, lam: Scalar, seed: Any) -> tuple[Vector, Vector]:
        def products(white: White) -> tuple[Vector, Vector, Vector]:
            # E x x' = G^-1, and E x (A'e)' = T
            x, of_data = self._perturbed(system, lam, white)
            return abs2(x), (x * of_data.conj()).real, jnp.log(stop_gradient(abs2(x)) + jnp.finfo(x.dtype).tiny)

        def one_round(i: Index) -> tuple[Vector, Vector, Vector]:
            fresh = hashed((), seed + i.astype(seed.dtype))
            return summed_over_colours(products, _COLOURS, system.b.dtype, fresh, solves_at_once(system.A.shape))

        def add(carry: tuple[Any, Scalar], i: Index) -> tuple[tuple[Any, Scalar], None]:
            totals, rounds = carry
            variance, resolution, logs = when(i < rounds, lambda: one_round(i), 3 * (zeros,))
            rounds = where(
                i == 0, _MOST_ROUNDS if self.takes_every_round else _rounds(stop_gradient(variance), logs), rounds
            )
            return ((totals[0] + variance, totals[1] + resolution), rounds), None

        zeros = system.zeros().real
        start = (zeros, zeros), jnp.ones_like(lam)
        totals, rounds = lax.scan(jax.checkpoint(add), start, jnp.arange(_MOST_ROUNDS))[0]
        return totals[0] / rounds, totals[1] / rounds


def _rounds(variance: Vector, logs: Vector) -> Scalar:
    """Return the number of rounds needed, given the sums of x^2 and of log(x^2) over the colours of the first round.

    The error comes from the far sites of each colour, which add a Gaussian of some variance s^2 to every x. The
    standard deviation then has a relative variance of about s^2 / (2 sum x^2). The geometric mean of x^2 is s^2 / 3.56,
    and is hardly moved by the few near sites.
    """
    error = 3.56 * jnp.exp(logs / _COLOURS) / safe_divisor(2 * variance)
    return clip(jnp.floor(jnp.nan_to_num(mean(error)) / _DEVIATION_TOLERANCE**2), 1, _MOST_ROUNDS)
