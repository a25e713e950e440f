"""G^-1 as a covariance, with no factorisation.

A'e + sqrt(lam) R e' has the covariance G, if R R' = M and e and e' are white. So its solution has the covariance G^-1.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..krylov.cg import step_limit
from ..operators.square_root import SERIES_ERROR, root_product
from ..plumbing.arrays import (
    Index,
    Scalar,
    Vector,
    White,
    abs2,
    clip,
    dot,
    eps,
    hashed,
    mean,
    norm,
    pseudorandom,
    safe_divisor,
    sqrt,
    stop_gradient,
    when,
    where,
)
from ..plumbing.widths import map_in_turns, solves_at_once
from ..preconditioners.base import Preconditioner
from ..problem.scaled import System
from ..solution import Code, Outcome, flag
from .base import ALL_DIGITS, Covariance
from .colouring import summed_over_colours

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
