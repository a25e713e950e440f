"""Approximate solvers for the linear system that ADMM meets in each iteration.

The system is G dx = A'y + r, where G = A'A + lam M has constant coefficients, and a loose tolerance is enough.
`Circulant` steps by the inverse of a circulant that dominates G. `TruncatedCG` serves any other G.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex

from ..linear.base import Preconditioner
from ..operators.base import Operator
from ..operators.convolution import fast_grid
from ..operators.transforms import Fourier, half_spectrum
from ..plumbing.arrays import (
    Flag,
    Index,
    LinearMap,
    Scalar,
    Shape,
    Vector,
    abs2,
    cast,
    dot,
    eps,
    literal,
    norm,
    safe_divisor,
    where,
)
from ..problem.scaled import System

_WORTHWHILE_GAIN = 0.3
"""CG ends once an iteration lowers the objective by less than this share of its whole fall so far."""
_NEEDLESS_GAIN = 0.15
"""If the last iteration of CG gains under this share of the total, the next solves leave that iteration out."""
_LOOSE_STEPS = 8
"""CG makes at most this many iterations, since ADMM's next iteration continues the work in any case."""


class Step(NamedTuple):
    """The result of one linear solve."""

    dx: Vector
    image: Vector
    """A dx."""
    image_norm: Scalar
    """The norm of A dx, as the model of G has it."""
    iterations: Index | None
    """How many iterations the next solves should take; None if the solve does not iterate."""


Stepper = Callable[[Vector, Vector, Index | None], Step]
"""A function from (y, r, iterations) to an approximate dx = G^-1 (A'y + r). Given 0 iterations, it finds out how
many are worth while."""


class LinearStep(eqx.Module):
    """A method for the linear solve, which makes a `Stepper` for a system and a lambda."""

    iterates: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, system: System, lam: Scalar) -> Stepper: ...


class Circulant(LinearStep):
    """The step by a circulant, for an A that is a convolution and an M that is a stencil.

    Let H be the same convolution on a periodic grid that holds x. Then P = H'H + lam M has all of G's terms, and also
    those that the edges cut off. So P - G is semidefinite, and ADMM still converges if it steps by P^-1 in place of
    G^-1. A step takes four Fourier transforms, or two if A is a number. With `TruncatedCG`, `deblur` is nearly three
    times slower.

    Reference: E. K. Ryu, S. Ko and J.-H. Won, SIAM J. Sci. Comput. 42(1), 2020.
    """

    grid: Shape = eqx.field(static=True)
    transfer: Complex[Array, "*half"] | Scalar
    """H, shifted so that the data lie at the grid's origin."""

    @staticmethod
    def suits(A: Operator, M: Operator) -> bool:
        """Return whether A'A + lam M is dominated by a circulant whose eigenvalues are known."""
        is_periodic = Fourier in A.structure().transforms
        if is_periodic and Fourier in M.structure().transforms:
            return True
        return M.structure().stencil and (is_periodic or A._unknown_boundary_taps() is not None)

    @staticmethod
    def of(system: System) -> "Circulant":
        A, taps = system.A, system.A._unknown_boundary_taps()
        if taps is None:
            grid, transfer = A.in_shape, A.eigenvalues(Fourier(A.in_shape))
        else:
            grid = fast_grid(A.in_shape)
            transfer = Fourier(grid).response(cast(taps, system.b.dtype), tuple(k - 1 for k in taps.shape))
        return Circulant(grid, half_spectrum(cast(transfer, system.b.dtype), grid))

    def _window(self, spectrum: Complex[Array, "*half"], shape: Shape) -> Vector:
        """Return the corner of this `shape` of the array that has this `spectrum` on the grid."""
        return jnp.fft.irfftn(spectrum, self.grid)[*map(slice, shape)]

    def __call__(self, system: System, lam: Scalar) -> Stepper:
        H, M, basis = self.transfer, system.M, Fourier(self.grid)
        symbol = M.eigenvalues(basis) if M._is_diagonal_in(basis) else M.symbol(basis)
        symbol = jnp.abs(jnp.asarray(symbol)).astype(lam.dtype)
        inverse = 1 / (abs2(H) + lam * half_spectrum(symbol, self.grid) + eps(lam) ** 2)

        def step(y: Vector, r: Vector, _: Index | None) -> Step:
            # dx = P^-1 (H'y + r), and its image H dx
            if H.ndim == 0:
                dx = self._window(inverse * jnp.fft.rfftn(H * y + r, self.grid), r.shape)
                return Step(dx, H * dx, norm(H * dx), None)
            spectrum = inverse * (H.conj() * jnp.fft.rfftn(y, self.grid) + jnp.fft.rfftn(r, self.grid))
            image = self._window(H * spectrum, self.grid)
            return Step(self._window(spectrum, r.shape), image[*map(slice, y.shape)], norm(image), None)

        return step


class TruncatedCG(LinearStep):
    """A few iterations of CG. They keep A dx, so that k of them take k pairs of products and not k + 1.

    Only an iteration that gains little shows that CG may end. The next solves have nearly the same G, so they may
    leave that iteration out. With a good preconditioner, that halves the products.
    """

    preconditioner: Preconditioner
    iterates: ClassVar[bool] = True

    def __call__(self, system: System, lam: Scalar) -> Stepper:
        return functools.partial(_truncated_cg, system, lam, self.preconditioner.refit(system).at(lam))


class _TruncatedState(NamedTuple):
    """What truncated CG carries from one iteration to the next."""

    dx: Vector
    image: Vector
    direction: Vector
    energy: Scalar
    """The residual times the preconditioned residual."""
    gain: Scalar
    """By how much the last iteration lowered the objective."""
    total: Scalar
    """The sum of the gains so far."""
    made: Index
    """The number of iterations so far."""


def _truncated_cg(system: System, lam: Scalar, precondition: LinearMap, y: Vector, r: Vector, iterations: Any) -> Step:
    A, M = system.A, system.M

    def iterate(old: _TruncatedState) -> _TruncatedState:
        # q = A'y + r - G dx;  s = P q;  p = s + (q's / the last q's) p;  dx += (q's / p'Gp) p
        residual = A.rmv(y - old.image) + r - lam * M.mv(old.dx)
        s = precondition(residual)
        energy = dot(residual, s)
        p = s + energy / safe_divisor(old.energy) * old.direction
        Ap = A.mv(p)
        length = energy / safe_divisor(dot(Ap, Ap) + lam * dot(p, M.mv(p)))
        gain = length * energy
        return _TruncatedState(
            old.dx + length * p, old.image + length * Ap, p, energy, gain, old.total + gain, old.made + 1
        )

    def unfinished(cg: _TruncatedState) -> Flag:
        gains = (cg.made == 0) | ((cg.gain > _WORTHWHILE_GAIN * cg.total) & (cg.made < _LOOSE_STEPS))
        return where(iterations > 0, cg.made < iterations, gains)

    zeros, zero = jnp.zeros_like(r), jnp.zeros_like(lam)
    end = lax.while_loop(
        unfinished, iterate, _TruncatedState(zeros, jnp.zeros_like(y), zeros, zero, zero, zero, literal(0))
    )
    needed = end.made - ((end.made > 1) & (end.gain < _NEEDLESS_GAIN * end.total))
    return Step(end.dx, end.image, norm(end.image), where(iterations > 0, iterations, needed))
