"""The automatic preconditioners for G = A'A + lam M, and the inner solvers `CG` and `Direct` that choose one.

An operator is stationary if it acts alike at every site. A fast transform F then nearly diagonalises the operator, and
the eigenvalues are called its symbol. `Stationary` models each of A'A and M by a symbol and a diagonal, and
approximates G^-1 by F' diag(1 / symbol) F + diag(excess) + texture. The symbol is made for the mean of the diagonal,
and the excess is what the inverse lacks where the diagonal is lower. If the symbol of G is nearly flat, the inverse of
the diagonal is used alone.

The texture term is for regions where the weights of M are far below their mean. There G is nearly singular on fine
detail, which a blur removes, but not on smooth x. A symbol made from the mean weight misses that, and a diagonal would
act on the smooth part too. So the term is D' diag(w) D, where D takes first differences, w is what 1 / stiffness has
above its value at the mean, and the stiffness estimates G on fine detail. Without the term, the paper's problem
`defocus` takes 1.6 times as long.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..operators.base import Known
from ..operators.functions import ArrayCallable
from ..operators.transforms import Transform
from ..penalties.quadratic import GradientPenalty
from ..plumbing.arrays import (
    Index,
    LinearMap,
    Scalar,
    Vector,
    abs2,
    eps,
    largest,
    mean,
    norm,
    pseudorandom,
    safe_divisor,
    stop_gradient,
    where,
)
from ..plumbing.closures import traced_for_loops
from ..plumbing.limits import count, final, setting
from ..plumbing.widths import one_of
from ..problem.scaled import System
from .base import Given, Preconditioner
from .dense import Cholesky

_ROUGHNESS_SHARE = 0.3
"""`roughness` takes this share of the largest value over the modes, since few modes come near the largest."""

_SAMPLES = 8
"""This many random products estimate a diagonal that the operator does not know. More would cost time but cut noise."""
_SYMBOL_ERROR_SHARE = 0.8
"""A symbol is used if its error on a test vector is below this share of the diagonal's."""
_MISMATCH_SHARE = 0.2
"""This share of a symbol's error is added to the symbol, since inverting smaller eigenvalues would amplify that
error."""
_WORTH_A_TRANSFORM = 8
"""If the entries of a symbol span less than this ratio, the diagonal does as well as a transform, at less cost."""
_FLOOR = 10
"""This multiple of eps |G| is added before inverting, since G may be singular."""


def roughness(transform: Transform, gram: Float[Array, "*n"]) -> Scalar:
    """Return the part of the stiffness that comes from the data, from the symbols of A'A and of D'D / (2 ndim)."""
    second = functools.reduce(operator.add, (jnp.asarray(s, gram.dtype) for s in transform.second_differences()))
    return _ROUGHNESS_SHARE * largest(gram * second) / (2 * gram.ndim)


def is_uniform(system: System) -> bool:
    """Return whether neither the data nor M have weights, so that the `texture` term is not needed."""
    return not system.masked and bool(system.M.structure().transforms)


def texture(stiffness: Float[Array, "*n"]) -> LinearMap:
    """Return the texture term D' diag(w) D. The `stiffness` is `roughness` plus the diagonal of lam M."""
    excess = jnp.maximum(1 / stiffness - 1 / mean(stiffness), 0) / (2 * stiffness.ndim)
    of_both_ends = [jnp.minimum(excess, jnp.roll(excess, -1, axis)) for axis in range(excess.ndim)]
    return GradientPenalty(excess.shape, weights=jnp.stack(of_both_ends)).mv


class _Model(NamedTuple):
    """Two approximations to a Hermitian operator: its diagonal, and its symbol in a fast transform."""

    diagonal: Float[Array, "*n"]
    mean: Scalar
    """The mean of the diagonal is also the mean of the eigenvalues."""
    symbol: Float[Array, "*n"]


class Stationary(Preconditioner):
    """A preconditioner with a fast transform for what is stationary in G, and a diagonal for what is not.

    A'A and M are each modelled by a diagonal and a symbol. What an operator does not know of itself is found from a few
    products, and the model of A'A is tried on a test vector before it is trusted.
    """

    transforms: tuple[Transform, ...] = eqx.field(static=True)
    choice: Index
    """This index says which of the `transforms` is used."""
    gram: _Model
    spread: Scalar
    """The spread says how far the symbol of A'A rises above its mean."""
    roughness: Scalar | None
    """This is the function `roughness` over the mean of A'A's diagonal, or None if `texture` is not needed."""
    penalty: _Model
    varying: bool = eqx.field(static=True, default=False)
    """This flag says whether A changes from pass to pass, as well as M."""

    @staticmethod
    def of(system: System, varying: bool = False) -> "Stationary":
        """Return the preconditioner for `system`, in the transform that models A'A best."""
        A = system.A
        like = system.zeros()
        transforms = tuple(basis(A.in_shape) for basis in A.bases)
        diagonal = _gram_diagonal(system)
        symbols = _known([A.gram_symbol(t) for t in transforms], like) or _responses(A._normal, like, transforms)

        v = pseudorandom(A.in_shape, like.dtype)
        average = mean(diagonal)
        truth = A._normal(v)
        errors = [norm(truth - t.multiplier(s)(v)) for t, s in zip(transforms, symbols, strict=True)]
        # The Fourier basis joins opposite edges, so it is taken only if it halves the error of the cosine basis.
        choice = (errors[-1] < errors[0] / 2).astype(jnp.int32)
        error = lax.select_n(choice, *errors)
        stationary = error < _SYMBOL_ERROR_SHARE * norm(truth - diagonal * v)
        symbol = where(stationary, lax.select_n(choice, *symbols) + _MISMATCH_SHARE * error / v.size**0.5, average)
        model = _Model(diagonal, average, symbol)
        spread = stationary * jnp.maximum(1 - average, 0)
        weighted = varying or not is_uniform(system)
        relative_roughness = roughness(transforms[0], symbols[0]) / safe_divisor(average) if weighted else None
        return Stationary(
            transforms, choice * stationary, model, spread, relative_roughness, model, varying
        )._with_penalty(system)

    def refit(self, system: System) -> "Stationary":
        return Stationary.of(system, True) if self.varying else self._with_penalty(system)

    def _with_penalty(self, system: System) -> "Stationary":
        """Return this preconditioner with a new model of M."""
        M, size = system.M, system.m_norm
        like = system.zeros()
        diagonal = penalty_diagonal(system)
        average = mean(diagonal)
        symbols = _known([M.symbol(t) for t in self.transforms], like, size)
        if symbols is not None:
            symbol = lax.select_n(self.choice, *symbols)
        else:
            symbol = lax.select_n(self.choice, *_responses(M.mv, like, self.transforms))
            symbol = symbol / safe_divisor(mean(symbol))
            # The model M = diag(root) F' diag(symbol) F diag(root) is tried on a test vector.
            v = pseudorandom(M.in_shape, like.dtype)
            root = jnp.sqrt(diagonal)
            truth = M.mv(v)
            model = root * self._multiplier(symbol)(root * v)
            stationary = norm((truth - model) / size) < _SYMBOL_ERROR_SHARE * norm((truth - diagonal * v) / size)
            symbol = average * where(stationary, symbol, 1)
        return dataclasses.replace(self, penalty=_Model(diagonal, average, symbol))

    def _multiplier(self, symbol: Vector) -> LinearMap:
        return one_of(self.choice, [t.multiplier(symbol) for t in self.transforms])

    def at(self, lam: Scalar) -> LinearMap:
        diagonal, average, symbol = (a + lam * m for a, m in zip(self.gram, self.penalty, strict=True))
        floor = _FLOOR * eps(lam) * (1 + average)
        spectral = self._multiplier(1 / (symbol + floor))
        # P = F' diag(1 / symbol) F + diag(excess) + texture
        excess = jnp.maximum(1 / (diagonal + self.spread + floor) - 1 / (average + self.spread + floor), 0)
        jacobi = 1 / where(diagonal > 0, diagonal, 1 + average)
        # The transform pays if max(symbol) / min(symbol) is large, where min(symbol) = -max(-symbol).
        worthwhile = largest(symbol) > -_WORTH_A_TRANSFORM * largest(-symbol)
        parts: list[LinearMap] = [spectral, functools.partial(jnp.multiply, excess)]
        if self.roughness is not None:
            parts.append(texture(self.roughness * self.gram.diagonal + lam * self.penalty.diagonal + floor))
        return one_of(
            worthwhile, [lambda r: jacobi * r, lambda r: functools.reduce(jnp.add, (part(r) for part in parts))]
        )


class Jacobi(Preconditioner):
    """The inverse of the diagonal of G, for an x that is split across devices. A transform would gather x."""

    gram: Float[Array, "*n"]
    penalty: Float[Array, "*n"]

    def __init__(self, system: System) -> None:
        self.gram, self.penalty = _gram_diagonal(system), penalty_diagonal(system)

    def refit(self, system: System) -> "Jacobi":
        return Jacobi(system)

    def at(self, lam: Scalar) -> LinearMap:
        return functools.partial(jnp.multiply, 1 / safe_divisor(self.gram + lam * self.penalty))


def _gram_diagonal(system: System) -> Float[Array, "*n"]:
    """Return the diagonal of A'A, which is estimated from random products if A does not know it."""
    A, like = system.A, system.zeros()
    known = _known([A.gram_diagonal(jnp.ones_like(system.b.real))], like)
    return known[0] if known else _sampled(lambda i: A.rmv(pseudorandom(A.out_shape, like.dtype, i)), like, 1)


def penalty_diagonal(system: System) -> Float[Array, "*n"]:
    """Return the diagonal of M, which is estimated from random products if M does not know it."""
    M, size = system.M, system.m_norm
    like = system.zeros()
    known = _known([M.diagonal()], like, size)
    if known:
        return known[0]
    return size * _sampled(lambda i: M.mv(pseudorandom(M.in_shape, like.dtype, i)) / size, like, 0.5)


def _known(values: list[Known], like: Vector, typical: Scalar | float = 1.0) -> list[Vector] | None:
    """Return the sizes of `values` in the shape of `like`, or None if any value is unknown.

    In extreme units an entry can overflow, and `typical` then takes its place.
    """
    known = [jnp.abs(jnp.broadcast_to(v, like.shape).real).astype(like.real.dtype) for v in values if v is not None]
    return [where(jnp.isfinite(v), v, typical) for v in known] if len(known) == len(values) else None


def _sampled(sample: Callable[[Index], Vector], like: Vector, power: float) -> Float[Array, "*n"]:
    """Return the mean of |sample|^2 to this `power`, with its logarithm shrunk to a constant as by James and Stein."""
    total = lax.fori_loop(_SAMPLES, 2 * _SAMPLES, lambda i, t: t + abs2(sample(i)), jnp.zeros_like(like.real))
    average = safe_divisor(mean(total))
    logs = jnp.log(total / average + eps(total) ** 2)
    noise = 2 / _SAMPLES  # The logarithms have this variance if the diagonal is constant.
    shrinkage = jnp.maximum(1 - 3 * noise / safe_divisor(mean((logs - mean(logs)) ** 2)), 0)
    relative = jnp.exp(shrinkage * logs)
    return (average / _SAMPLES * relative / mean(relative)) ** power


def _responses(apply: LinearMap, like: Vector, transforms: tuple[Transform, ...]) -> list[Vector]:
    """Return the symbol, in each transform, of the response to an impulse in the middle of the grid."""
    impulse = jnp.pad(jnp.ones(like.ndim * (1,), like.dtype), [(n // 2, (n - 1) // 2) for n in like.shape])
    response = apply(impulse)
    return [jnp.abs(transform.symbol(response)) for transform in transforms]


@final
class CG(eqx.Module):
    """Solve with G = A'A + lam M by preconditioned conjugate gradients, on `jax.scipy.sparse.linalg.cg`.

    The two limits hold for each inner solve. `Tikhonov` goes on to the minimiser whatever they are, in more steps if
    they are loose; on a problem that is not quadratic, it uses only the preconditioner. Under differentiation both
    limits give way to ones tight enough for a right gradient.

    Args:
        rtol: the relative residual: by default 1e-6 in `SPR` and `Hybrid` (1e-4 in float32), and 0.1 in `Tikhonov`.
        max_steps: the most iterations in one solve.
        preconditioner: "auto", None, or a function on arrays like x that approximates r -> G^-1 r.
    """

    rtol: Any
    max_steps: int | None = eqx.field(static=True)
    automatic: bool = eqx.field(static=True)
    function: ArrayCallable | None

    def __init__(
        self,
        rtol: Any = None,
        max_steps: int | None = None,
        preconditioner: Literal["auto"] | Callable[[Vector], Vector] | None = "auto",
    ) -> None:
        self.automatic = isinstance(preconditioner, str) and preconditioner == "auto"
        if not (self.automatic or preconditioner is None or callable(preconditioner)):
            raise ValueError(f'preconditioner must be "auto", None or a function, not {preconditioner!r}.')
        self.rtol = None if rtol is None else setting("rtol", rtol, zero=True)
        self.max_steps = None if max_steps is None else count("max_steps", max_steps)
        self.function = ArrayCallable(preconditioner) if callable(preconditioner) else None

    @property
    def has_limits(self) -> bool:
        return self.rtol is not None or self.max_steps is not None

    def prepare(self, system: System, varying: bool = False) -> Preconditioner:
        """Return the preconditioner for `system`. `varying` says that A will change from pass to pass."""
        if self.automatic:
            return Stationary.of(stop_gradient(system), varying) if system.A.bases else Jacobi(stop_gradient(system))
        fn = self.function
        if fn is None:
            return Given(None)
        return Given(stop_gradient(traced_for_loops(lambda r: fn(r).astype(r.dtype), system.zeros())))


@final
class Direct(eqx.Module):
    """Inner solves by dense factorisation, exact to rounding. A and M are formed as matrices."""

    def prepare(self, system: System) -> Preconditioner:
        """Return the Cholesky factorisation of G, as a preconditioner."""
        return Cholesky(stop_gradient(system))
