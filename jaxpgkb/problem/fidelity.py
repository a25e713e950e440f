"""The data term of a problem: weights, whitening, covariates and the noise model, folded into A and b.

The model is b = A x + C c + noise, where the columns of C are covariates. Their coefficients c have no penalty, so they
are eliminated by projecting the span of C out of A and b. A noise model adds weights that depend on the fit.

A rule estimates the noise from the residual, so it must know how many data there are. A place in b that was never
measured would suggest no noise, or far too much. A user can mark such a place in three ways, which must all give one
answer. A weight of zero, or the mask of an operator such as `Sense`, is read from the arguments. A mask that is hidden
inside a function shows as a row of zeros in A.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact

from ..operators.algebra import Diagonal
from ..operators.base import Known, Operator
from ..operators.structure import Structure
from ..operators.transforms import Transform
from ..plumbing.arrays import (
    Flag,
    Scalar,
    Vector,
    abs2,
    coefficients,
    combine,
    dot,
    eps,
    literal,
    magnitude,
    norm,
    pseudorandom,
    put,
    safe_divisor,
    safe_norm,
    stop_gradient,
    where,
)
from ..solution import Code, Outcome, flag, worst
from .noise import IGNORED, Mask, Noise, neighbours
from .request import Arrays

_STANDARD_ERRORS = 4
"""The mean of noise lies this many standard errors from zero once in 16,000 draws."""

Columns = Inexact[Array, "columns *m"]
_REFITS = 20
"""At a given x, the coefficients of the covariates are reweighted this often, which trades time for accuracy."""
_DEPENDENT = 100
"""A covariate is dependent if its share outside the span of the others is below this many multiples of eps."""


def unmasked(A: Operator, weights: Vector | None, later_axes: int = 0) -> Mask | None:
    """The data that A samples and no weight masks; None for all. A stack may have `later_axes` after a sample's."""
    masks = [] if weights is None else [weights != 0]
    if (sampled := A._sampled()) is not None:
        masks.append(sampled.reshape(*A.out_shape, *later_axes * [1]))
    return functools.reduce(jnp.logical_and, masks) if masks else None


def empty_rows(A: Operator, columns: Inexact[Array, "columns *m"] | None, like: Vector) -> Mask:
    """The data that depend neither on x nor on the coefficients of the covariates."""
    empty = stop_gradient(A).mv(pseudorandom(A.in_shape, like.dtype)) == 0
    return empty if columns is None else empty & jnp.all(columns == 0, 0)


def is_filler(values: Vector, among: Mask) -> Bool[Array, ""]:
    """Whether the `values` in empty rows have a mean that noise would not have.

    An empty row may hold a true measurement of noise alone, as a ray that misses the grid does. Under a mask it
    holds a fill value, or whatever spoilt the picture there.
    """
    values = where(among, stop_gradient(values), 0)
    values = values / magnitude(values)
    return abs2(jnp.sum(values.ravel())) > _STANDARD_ERRORS**2 * dot(values, values)


class Covariates(eqx.Module):
    """Columns C, factorised: the rows of `basis` are orthonormal, and are `mix` times those of C."""

    basis: Columns
    mix: Inexact[Array, "columns columns"]

    def __init__(self, columns: Columns, scale: float | None = None) -> None:
        """Factorise the columns by Gram-Schmidt, which is smooth in them.

        A column that depends on earlier ones leaves a zero row. Dependence is measured against the column's own norm,
        or against `scale`.
        """

        def extend(found: tuple[Columns, Any], j: Any) -> tuple[tuple[Columns, Any], None]:
            basis, mix = found
            size = scale or safe_divisor(safe_norm(columns[j]))
            v, row = columns[j] / size, put(jnp.zeros_like(mix[0]), j, 1 / size)
            for _ in range(2):  # v -= Q Q'v, twice against rounding
                overlap = coefficients(basis, v)
                v, row = v - combine(overlap, basis), row - combine(overlap, mix)
            factor = where(norm(v) > _DEPENDENT * eps(v), 1 / safe_divisor(norm(v)), 0)
            return (put(basis, j, factor * v), put(mix, j, factor * row)), None

        start = jnp.zeros_like(columns), jnp.zeros(2 * (len(columns),), columns.dtype)
        self.basis, self.mix = lax.scan(extend, start, jnp.arange(len(columns)))[0]

    @property
    def independent(self) -> Flag:
        return jnp.all(jnp.diagonal(self.mix) != 0)

    @property
    def log_determinant(self) -> Scalar:
        """The logarithm of the determinant of C'C."""
        return -2 * jnp.sum(jnp.log(safe_divisor(jnp.diagonal(self.mix).real)))

    def fit(self, y: Vector) -> Inexact[Array, " columns"]:
        """The c for which C c is nearest to y."""
        return combine(coefficients(self.basis, y), self.mix)

    def remove(self, y: Vector) -> Vector:
        """The part of y that is orthogonal to the columns."""
        return y - combine(coefficients(self.basis, y), self.basis)


class Deflated(Operator):
    """A, less what the covariates can fit of its output."""

    op: Operator
    covariates: Covariates

    def structure(self) -> Structure:
        return super().structure()._replace(band=self.op.structure().band)  # `Banded` treats the rest as a border

    def __mul__(self, factor: Any) -> "Deflated":
        return dataclasses.replace(self, op=self.op * factor)

    def __matmul__(self, other: Operator) -> "Deflated":
        return dataclasses.replace(self, in_shape=other.in_shape, op=self.op @ other)

    def mv(self, x: Vector) -> Vector:
        return self.covariates.remove(self.op.mv(x))

    def rmv(self, y: Vector) -> Vector:
        return self.op.rmv(self.covariates.remove(y))

    def gram_diagonal(self, weights: Vector) -> Known:
        return self.op.gram_diagonal(weights)

    def gram_symbol(self, transform: Transform) -> Known:
        return self.op.gram_symbol(transform)


class Fidelity(eqx.Module):
    """The misfit of A x + C c to b, where all three hold the user's weights and whitening already."""

    A: Operator
    b: Vector
    columns: Columns | None
    noise: Noise | None
    observed: Mask | None
    """The data that count; None for all."""
    masked: bool = eqx.field(static=True)
    """Whether the user gave weights or a mask."""
    size: Scalar
    """The number of data, less that of the covariates."""
    data: Vector
    """The data b as the user gave them, except that `whiten` has been applied."""
    weights: Any
    """The user's weights, or 1 if there are none or there is a `whiten`."""
    rounding: Scalar | None
    """The least scale of a noise model."""
    unweighted: Operator | None
    """A without the user's weights; None if there is a `whiten` or there are covariates."""
    unit: Scalar | float = 1.0
    """The factor by which `b` has been divided."""
    held: tuple[Flag, Vector] | None = None
    """A flag, and the weights that replace those of the noise model while the flag is true."""
    left_out: Mask | None = None
    """The data that cross-validation holds out."""

    @staticmethod
    def of(A: Operator, arrays: Arrays, whiten: Operator | None, noise: Noise | None) -> "Fidelity":
        """The data term for one sample's `arrays`, without the data that were never measured."""
        weights: Any = arrays.weights
        data = arrays.b
        columns = arrays.covariates
        observed = unmasked(A, weights)
        unweighted = A if whiten is None and columns is None else None
        masked = observed is not None
        b = data if noise is None else data - noise.background_of(data)
        b = b if arrays.offset is None else b - arrays.offset
        if A.structure().may_have_empty_rows:
            # Where a Jacobian has an empty row, the model may only be flat there, and b is still a datum.
            empty = empty_rows(A, columns, b) & (True if observed is None else observed)
            holds_no_datum = ((data == 0) | is_filler(b, empty)) if arrays.offset is None else b == 0
            unmeasured = empty & holds_no_datum
            observed = ~unmeasured if observed is None else observed & ~unmeasured
            data, b = where(unmeasured, 0, data), where(unmeasured, 0, b)
        size = jnp.asarray(b.size if observed is None else jnp.sum(observed), b.real.dtype)
        noise = noise and noise.for_data(data, observed)
        for op in (None if weights is None else Diagonal(A.out_shape, weights), whiten):
            if op is not None:
                A = op @ A
                b = op.mv(b)
                columns = None if columns is None else jax.vmap(op.mv)(columns)
        weights = 1.0 if weights is None else weights
        rounding = _rounding(data, weights, observed) if noise is not None and noise.has_scale else None
        if whiten is not None:  # Whitening may spread a datum over several rows, but makes no new data.
            observed = ~(empty_rows(A, columns, b) & (b == 0))
            data = b
            weights = 1.0
            size = jnp.minimum(size, jnp.sum(observed, dtype=size.dtype))
        size = size if columns is None else size - len(columns)
        return Fidelity(A, b, columns, noise, observed, masked, size, data, weights, rounding, unweighted)

    def fault(self) -> Outcome:
        """A failure if there are no data, or if the covariates are linearly dependent."""
        codes = [] if self.observed is None else [flag(self.size + self.covariate_count == 0, Code.NO_DATA)]
        if (covariates := self.covariates(None)) is not None:
            codes.append(flag(~covariates.independent, Code.BAD_COVARIATES))
        return functools.reduce(worst, codes) if codes else literal(Code.SUCCESS)

    @property
    def gaussian(self) -> bool:
        return self.noise is None or self.noise.gaussian

    @property
    def has_scale(self) -> bool:
        """Whether the noise model estimates a scale. Only then is `rounding` set."""
        return self.rounding is not None

    @property
    def covariate_count(self) -> int:
        return 0 if self.columns is None else len(self.columns)

    def scaled(self, a_norm: Scalar, unit: Scalar) -> "Fidelity":
        unweighted = self.unweighted and self.unweighted / a_norm
        return dataclasses.replace(self, A=self.A / a_norm, unweighted=unweighted, b=self.b / unit, unit=unit)

    def least_squares(self, weights: Vector | None) -> tuple[Operator, Vector]:
        """A and b, with the noise model's `weights` in them and the covariates taken out."""
        A, b = (self.A, self.b) if weights is None else (Diagonal(self.b.shape, weights) @ self.A, weights * self.b)
        if (covariates := self.covariates(weights)) is None:
            return A, b
        return Deflated(A.in_shape, A.out_shape, A, covariates), covariates.remove(b)

    def covariates(self, weights: Vector | None) -> Covariates | None:
        if self.columns is None:
            return None
        return Covariates(self.columns if weights is None else weights * self.columns)

    def first_weights(self) -> Vector | None:
        return None if self.noise is None else self.noise.first_weights(self.data)

    def _prediction(self, residual: Vector) -> Vector:
        return self.data - residual / safe_divisor(self.weights)

    def _weighed(self, residual: Vector, scale: Scalar | None = None) -> tuple[Vector | None, Scalar | None]:
        """The noise model's weights and scale, for a residual in the user's units."""
        if self.noise is None:
            return None, None
        if scale is None and self.has_scale:
            scale = self.noise.scale(residual, True if self.observed is None else self.observed)
            scale = jnp.maximum(scale, self.rounding)  # type: ignore[arg-type]
        return self._unless_held(self.noise.weights(residual, self._prediction(residual), scale)), scale

    def _unless_held(self, weights: Vector) -> Vector:
        weights = weights if self.left_out is None else where(self.left_out, IGNORED * weights, weights)
        return weights if self.held is None else where(*self.held, weights)

    def holding(self, holds: Flag, weights: Vector | None) -> "Fidelity":
        """The data term with these `weights` in place of the noise model's, wherever `holds` is true."""
        if weights is None:
            return self
        if self.held is not None:
            holds, weights = holds | self.held[0], where(holds, weights, self.held[1])
        return dataclasses.replace(self, held=(holds, weights))

    def shares(self, residual: Vector) -> Vector:
        """The expected share of each datum in the misfit, for a `residual` in the user's units."""
        assert self.noise is not None
        shares = jnp.broadcast_to(self.noise.shares(self._prediction(residual)), residual.shape)
        return shares if self.left_out is None else shares * ~self.left_out

    def informative(self, residual: Vector) -> Scalar | float:
        """The share of the data that can show noise. A datum that expects no counts cannot."""
        if self.noise is None:
            return 1.0
        return safe_divisor(jnp.mean(self.shares(residual), dtype=self.size.dtype, where=self.observed))

    def deviance(self, residual: Vector, among: Mask) -> Scalar:
        """The deviance of the data in `among`, for the `residual` of b, and in the units of its square."""
        assert self.noise is not None
        each = self.noise.deviances(self.data, self._prediction(self.unit * residual))
        return dot(among * self.weights / self.unit, each * (self.weights / self.unit))

    def noise_weights(self, residual: Vector) -> Vector | None:
        """The weights of the noise model for the `residual` of b."""
        return self._weighed(self.unit * residual)[0]

    def proximal_weights(self, residual: Vector, step: Vector, lagged: Vector) -> Vector:
        """The weights of `Noise.proximal_weights`, for the `residual` of b."""
        assert self.noise is not None
        prediction = self._prediction(self.unit * residual)
        return self._unless_held(self.noise.proximal_weights(self.data, prediction, step, lagged))

    def fit(self, x: Vector, scale: Scalar | None = None) -> "Fitted":
        """The fit at x, in the user's units. The noise's `scale` is estimated, unless it is given."""
        rest = self.unit * (self.b - self.A.mv(x))

        def refit(weights: Vector | None) -> Fitted:
            c, residual = None, rest
            if (covariates := self.covariates(weights)) is not None:
                c = covariates.fit(rest if weights is None else weights * rest)
                residual = rest - combine(c, self.columns)  # type: ignore[arg-type]
            return Fitted(residual, c, *self._weighed(residual, scale))

        weights = self.first_weights()
        if self.noise is not None and self.columns is not None:
            weights = lax.scan(lambda w, _: (refit(w).weights, None), weights, length=_REFITS)[0]
        return refit(weights)


def _rounding(data: Vector, weights: Vector | float, observed: Mask | None) -> Scalar:
    """step / sqrt(12), the error of rounding to the data's least step. The residual of a flat area omits it."""
    pairs = (neighbours(stop_gradient(data), observed, axis) for axis in range(data.ndim))
    steps = jnp.concatenate([jnp.abs(datum - before).ravel() for datum, before in pairs])
    least = jnp.min(where(steps > 0, steps, jnp.inf), initial=jnp.inf)
    weight = stop_gradient(jnp.mean(jnp.abs(weights))).astype(least.dtype)
    return where(least < jnp.inf, least, 0) * weight / 12**0.5


class Fitted(NamedTuple):
    """The residual at some x, with the coefficients of the covariates and the noise model's weights and scale."""

    residual: Vector
    """b - A x - C c, weighted and whitened."""
    coefficients: Inexact[Array, " columns"] | None
    weights: Vector | None
    """The weights of the noise model."""
    scale: Scalar | None

    @property
    def standardised(self) -> Vector:
        """The residual times the noise model's weights, which is white if the model is right."""
        return self.residual if self.weights is None else self.weights * self.residual
