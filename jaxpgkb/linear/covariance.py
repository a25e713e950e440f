"""Noise with the covariance M: R e, where R R' = M and e is white.

The diagonal of B B', from products B e.

With white e, each product gives it with a relative error of 1.4. Here the sites are given colours, so that those
of one colour are far apart, and a product has signs on one colour alone. The error then comes only from pairs of
distant sites, and is no worse than with white noise however far the correlations reach.

A term of a preconditioner for gaps in the data.

In a gap G is lam M alone, and is nearly singular on every smooth bump that fits there. Neither a symbol nor a diagonal
sees that. So on ever coarser grids of cubic B-splines P, this adds P diag(excess) P', where the excess is what the
inverse of diag(P'GP) has above its usual value. Without it, error bars across a hole take three times as long, with
second differences.

Reference: J. H. Bramble, J. E. Pasciak and J. Xu, Math. Comp. 55, 1990.

G^-1 as a covariance, with no factorisation.

A'e + sqrt(lam) R e' has the covariance G, if R R' = M and e and e' are white. So its solution has the covariance G^-1.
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

_DEGREE = 300
"""Of the series for an M that does not know its root."""
SERIES_ERROR = 4e-6
"""What that series adds to the small eigenvalues of M, beside its typical one."""
_POWER_STEPS, _SAFETY = 30, 1.25
"""The power method finds the norm from below, and beyond the norm the series diverges."""


def root_product(M: Operator, white: White, dtype: Any) -> Vector:
    def exact() -> Vector:
        return M._root_product(white).astype(dtype)

    def series() -> Vector:
        return _series(M.mv, M.diagonal(), white(M.in_shape)).astype(dtype)

    known = M._has_root()
    return (exact if known else series)() if isinstance(known, bool) else lax.cond(known, exact, series)


def _series(M: LinearMap, diagonal: Vector | None, e: Vector) -> Vector:
    """R e, where R = D S^(1/2), S = D^-1 M D^-1, and D^2 is the `diagonal` of M if that is known."""
    diagonal = stop_gradient(diagonal)
    D = jnp.ones((), e.real.dtype) if diagonal is None else sqrt(diagonal + eps(e) * largest(diagonal))
    D = safe_divisor(D).astype(e.real.dtype)

    def S(v: Vector) -> Vector:
        return M(v / D) / D

    def power_step(_: Index, v: Vector) -> Vector:
        return stop_gradient(S(v / safe_divisor(norm(v))))

    top = _SAFETY * safe_divisor(norm(lax.fori_loop(0, _POWER_STEPS, power_step, pseudorandom(e.shape, e.dtype))))

    # sqrt(s / top) = (2 / pi) (1 + sum_j (-1)^(j+1) 2 / (4 j^2 - 1) T_j(t)), where t = 2 s / top - 1
    def add_term(carry: tuple[Vector, Vector, Vector], weight: Scalar) -> tuple[tuple[Vector, Vector, Vector], None]:
        before, here, total = carry
        # T_{j+1} = 2 t T_j - T_{j-1}
        return (here, 4 * S(here) / top - 2 * here - before, total + weight * here), None

    j = np.arange(1, _DEGREE + 1)
    weights = jnp.asarray((-1.0) ** (j + 1) * 2 / (4 * j**2 - 1), top.dtype)
    return 2 / np.pi * jnp.sqrt(top) * D * lax.scan(add_term, (e, 2 * S(e) / top - e, e), weights)[0][2]


@functools.cache
def _strides(ndim: int, colours: int) -> tuple[int, ...]:
    """The colour of a site is its indices times these. They keep the nearest two of one colour furthest apart."""
    reach = math.ceil(colours ** (1 / ndim)) + 1
    offsets = np.array([v for v in itertools.product(range(-reach, reach + 1), repeat=ndim) if any(v)])
    candidates = [tuple(pow(base, j, colours) for j in reversed(range(ndim))) for base in range(1, colours)]
    return max(candidates, key=lambda s: np.sum(offsets**2, 1)[offsets @ s % colours == 0].min(initial=colours**2))


def summed_over_colours(product: Callable[[White], T], colours: int, dtype: Any, seed: Any, at_once: int) -> T:
    """The sum of `product(white)`, where over all the colours each array of `white` has the identity as covariance."""

    def one(colour: Index) -> T:
        calls = itertools.count()

        def white(shape: Shape) -> Vector:
            call, strides = next(calls), _strides(len(shape), colours)
            place = sum(stride * lax.broadcasted_iota(jnp.int32, shape, axis) for axis, stride in enumerate(strides))
            # Each array starts at another colour, so that arrays on one grid do not share their sites.
            here = (place + call * round(0.382 * colours)) % colours == colour
            return (here * where(hashed(shape, seed + call) >> 31, 1, -1)).astype(dtype)

        return product(white)

    def add(total: T, block: Index) -> tuple[T, None]:
        found = jax.tree.map(lambda v: v[None], one(block[0])) if len(block) == 1 else jax.vmap(one)(block)
        weights = (block < colours).astype(real_dtype(dtype))  # the last block may be filled up
        return jax.tree.map(lambda total, v: total + combine(weights, v), total, found), None

    turns, width = groups(colours, at_once)
    return lax.scan(add, zeros_from(one, literal(0)), jnp.arange(turns * width, dtype=jnp.int32).reshape(turns, width))[
        0
    ]


_SPLINE = np.array([1, 4, 6, 4, 1]) / 16
"""A cubic B-spline, in terms of those of half its width."""
_PERIOD = 4
"""Splines this far apart do not overlap, so one product with G finds the diagonal for them all."""
_USUAL = 2
"""An inverse of up to this many times that of the mean is left to the rest of the preconditioner."""
_DAMPING = 0.5
"""Neighbouring levels share their smooth part. From 0.3 to 1, CG takes about as long."""


def _restrict(x: Vector) -> Vector:
    """P' for one level. It halves each axis."""
    for axis, n in enumerate(x.shape):
        padded = jnp.pad(x, [(2, 2) if a == axis else (0, 0) for a in range(x.ndim)], "edge")
        terms = (float(w) * lax.slice_in_dim(padded, j, j + n, 2, axis) for j, w in enumerate(_SPLINE))
        x = functools.reduce(jnp.add, terms)
    return x


def with_coarse_levels(precondition: LinearMap, G: LinearMap, like: Vector) -> LinearMap:
    def pyramid(x: Vector) -> list[Vector]:
        levels = [x]
        while max(levels[-1].shape) > _PERIOD:
            levels.append(_restrict(levels[-1]))
        return levels[1:]

    def prolong(levels: list[Vector]) -> Vector:
        return jax.linear_transpose(pyramid, like)(levels)[0]

    blanks = zeros_from(pyramid, like)

    def add_comb(diagonals: list[Vector], i: Index) -> tuple[list[Vector], None]:
        level, phase = divmod(i, _PERIOD**like.ndim)
        combs = [((level == k) & (_phases(v.shape) == phase)).astype(v.dtype) for k, v in enumerate(blanks)]
        responses = pyramid(G(prolong(combs)))
        return [d + comb * r for d, comb, r in zip(diagonals, combs, responses, strict=True)], None

    diagonals = lax.scan(add_comb, blanks, jnp.arange(len(blanks) * _PERIOD**like.ndim))[0]
    inverses = [1 / jnp.maximum(jnp.abs(d), eps(d) * magnitude(d)) * (d != 0) for d in diagonals]
    usual = [_USUAL / safe_divisor(mean(jnp.abs(d))) for d in diagonals]
    excesses = [_DAMPING * jnp.maximum(v - u, 0) for v, u in zip(inverses, usual, strict=True)]
    return lambda r: precondition(r) + prolong([e * v for e, v in zip(excesses, pyramid(r), strict=True)])


def _phases(shape: Shape) -> Int[Array, "*shape"]:
    indices = (lax.broadcasted_iota(jnp.int32, shape, axis) % _PERIOD * _PERIOD**axis for axis in range(len(shape)))
    return functools.reduce(jnp.add, indices)


_COLOURS, _MOST_ROUNDS = 61, 8
"""The solves in a round of the estimate of a diagonal. Where correlations are short, one round is enough."""
_AIM = 0.035
"""The root mean square error in a deviation to aim for. The rounds are rounded down, so one alone leaves up to 1.4
times this."""
_ERROR = 0.03
"""The relative error that a sample may have."""
_LOOSEST = 3e-3
"""No sample has a larger relative residual."""
_TOLERABLE = 0.1
"""A change in the least eigenvalue of G, from rounding or from an inexact root, that deserves a caution."""


class Sampled(Covariance):
    inverse: Preconditioner
    rtol: Scalar
    """The residual at which a sample is accurate."""
    least: Scalar
    """An estimate of the least eigenvalue of G."""
    cheap: bool = eqx.field(static=True)
    """Whether to take every round. A small problem has too few sites in a colour to estimate how many it needs."""

    def __init__(self, inverse: Preconditioner, system: System, lam: Scalar, cheap: bool) -> None:
        """A small residual says little in a gap in the data, where G is nearly singular. So measure how nearly."""
        z = system.restrict(pseudorandom(system.A.in_shape, system.b.dtype))

        # Two steps of inverse iteration. One eigenvector has 1 / sqrt(n) of z, and the first solve must resolve that.
        def step(v: Vector, rtol: Scalar) -> tuple[Vector, tuple[Scalar, Scalar]]:
            u = inverse.approximate(system, lam, v, rtol, step_limit(v))
            return u / safe_divisor(norm(u)), (dot(v, u), norm(u))

        z, rtols = z / safe_divisor(norm(z)), jnp.array([_ERROR / z.size**0.5, _ERROR], lam.dtype)
        quotients, growths = lax.scan(step, z, rtols)[1]
        # |error| <= |residual| / least, and a sample has |x|^2 / |rhs|^2 = trace(G^-1) / trace(G).
        self.inverse, self.least, self.cheap = inverse, 1 / safe_divisor(growths[1]), cheap
        rtol = _ERROR * self.least * sqrt(quotients[0] / safe_divisor(dot(z, system.normal(z, lam))))
        self.rtol = clip(rtol, eps(lam), _LOOSEST)

    def times(self, system: System, lam: Scalar, v: Vector) -> Vector:
        return self.inverse.solve(system, lam, v, eps(lam) ** ALL_DIGITS)

    def covariance_fault(self, system: System, lam: Scalar) -> Outcome:
        of_root = where(system.M._has_root(), 0, SERIES_ERROR * lam * system.m_norm)
        return flag(~(eps(lam) * system.normal_norm(lam) + of_root < _TOLERABLE * self.least), Code.INEXACT_ERROR_BARS)

    def dof_error(self, dof: Scalar) -> Scalar:
        return sqrt(dof / (_COLOURS * (_MOST_ROUNDS if self.cheap else 1)))

    def _perturbed(self, system: System, lam: Scalar, white: White) -> tuple[Vector, Vector]:
        """A sample x, and its A'e."""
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
            rounds = where(i == 0, _MOST_ROUNDS if self.cheap else _rounds(stop_gradient(variance), logs), rounds)
            return ((totals[0] + variance, totals[1] + resolution), rounds), None

        zeros = system.zeros().real
        start = (zeros, zeros), jnp.ones_like(lam)
        totals, rounds = lax.scan(jax.checkpoint(add), start, jnp.arange(_MOST_ROUNDS))[0]
        return totals[0] / rounds, totals[1] / rounds


def _rounds(variance: Vector, logs: Vector) -> Scalar:
    """How many are needed, given the sums of x^2 and of its logarithm over the colours of the first.

    The error comes from the far sites of each colour, which add a Gaussian of some variance s^2 to every x. The
    deviation then has the relative variance s^2 / (2 sum x^2) or so. The geometric mean of x^2 is s^2 / 3.56, and is
    hardly moved by the few near sites.
    """
    error = 3.56 * jnp.exp(logs / _COLOURS) / safe_divisor(2 * variance)
    return clip(jnp.floor(jnp.nan_to_num(mean(error)) / _AIM**2), 1, _MOST_ROUNDS)
