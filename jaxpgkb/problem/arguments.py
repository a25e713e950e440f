"""Input validation: a user's arguments become a `Request`, with operators and arrays of one shape and dtype.

`read` raises an error for a wrong type or shape. Values may be traced, so `checks` examines them inside the solve.
"""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..operators.algebra import OfParts, RealForm
from ..operators.base import Operator, conform
from ..operators.convert import named_operator, needs_shape, widened
from ..operators.convolution import assuming_symmetry
from ..operators.functions import bind, functions, own_arrays, rounds_to_single
from ..operators.inputs import (
    TreeShape,
    as_array,
    first_shape,
    fit,
    fit_tree,
    ravel_stack,
    same_shape,
    shape_of,
    stack_axes,
)
from ..operators.nonlinear import MISPLACED, is_model, models_in
from ..operators.penalty import Penalty, as_penalty
from ..operators.structure import Structure
from ..plumbing.arrays import (
    Shape,
    T,
    Vector,
    cast,
    is_concrete,
    real_dtype,
    solver_settings,
    split,
    stop_gradient,
    where,
)
from ..plumbing.closures import without_mesh
from ..plumbing.limits import require_memory
from ..solution import Solution
from .fidelity import unmasked
from .noise import Noise, Outliers, OutliersInRealForm, Poisson
from .request import Arrays, Request, kept_split

_FEWEST_VECTORS = 4
"""No solve can do with fewer vectors of the size of x than the four that CG holds."""


def _operators(A: Any, b: Vector, b_shape: Shape, M: Penalty, prior_mean: Any) -> tuple[Operator, Penalty, Shape]:
    """A and M on arrays of one shape, and that shape: A's input, or M's if A acts on flat vectors."""
    shape = M._x_shape
    if needs_shape(A):
        shape = shape or (shape_of(prior_mean) if isinstance(prior_mean, dict) else np.shape(prior_mean))
        if not isinstance(shape, TreeShape) and shape in ((), (b.size,)):
            shape = b_shape[:1] if b_shape[1:] == (1,) else b_shape
    A = named_operator("A", A, shape)
    shape = A.in_shape
    if M._x_shape and shape == (math.prod(M._x_shape),):
        shape = first_shape([shape, M._x_shape])
    return A.reshape(shape, A.out_shape), M._on_shape(shape), shape


def _data(A: Any, b: Any) -> tuple[Vector, Shape]:
    """b as one array, and its shape as a pytree's if it is one. A list of numbers is an array."""
    out_shape = A.out_shape if isinstance(A, Operator) else ()
    if isinstance(out_shape, TreeShape):
        b = as_array("b", ravel_stack("b", b, out_shape))
        return b, out_shape if b.shape == out_shape else b.shape
    shape = shape_of(b) if isinstance(b, dict) else None
    b = as_array("b", b if shape is None else ravel_stack("b", b, shape))
    return b, shape or b.shape


def _real(name: str, value: Vector) -> Vector:
    """The `value` of the argument `name`, which is refused if it is complex."""
    if jnp.iscomplexobj(value):
        raise ValueError(f"{name} must be real, but is complex.")
    return value


def _bounds(bounds: Any, fitted: Callable[..., Vector]) -> tuple[Vector, Vector] | None:
    """The lower and upper bounds as arrays like x, infinite where one is missing; None if both are missing."""
    if isinstance(bounds, dict):  # Each leaf has its own pair.
        pairs = {name: pair or (None, None) for name, pair in bounds.items()}
        bounds = [{name: pair[side] for name, pair in pairs.items()} for side in (0, 1)]
    if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
        raise ValueError("bounds must be a pair (lower, upper), with None for no bound: (0, None) is x >= 0.")
    if bounds is None or (bounds[0] is None and bounds[1] is None):
        return None
    sides = zip(bounds, (-jnp.inf, jnp.inf), strict=True)
    lower, upper = (_real("bounds", fitted("bounds", side, end)) for side, end in sides)
    return lower, upper


def _covariates(value: Any, shape: Shape, stack: tuple[int, int]) -> Vector:
    """The covariates for a b of this `shape`, with their columns moved to the first axis of each sample."""
    value = as_array("covariates", value)
    sample = shape[stack[0] : len(shape) - stack[1]]
    if value.shape == shape and shape[:-1] == sample:
        raise ValueError(
            f"covariates has b's shape, {shape}, so its last axis could hold columns or samples. For the same columns "
            "in each sample, repeat them on a middle axis; for one column each, add a last axis of length 1."
        )
    value = value[..., None] if value.shape in (shape, sample) else value
    if value.ndim < 2 or value.shape[:-1] not in (shape, sample, (math.prod(shape),)) or value.size == 0:
        raise ValueError(
            f"covariates has shape {value.shape}, but needs b's, {shape}, and a last axis for its columns."
        )
    return jax.vmap(lambda column: fit("covariates", column, shape, stack), -1, stack[0])(value)


def _start(x0: Any, M: Penalty, fitted: Callable[..., Vector], samples: Shape) -> tuple[Vector | None, Vector | None]:
    """The first x and lambda, from an array or a `Solution`."""
    if x0 is None:
        return None, None
    x, lam = (x0.x, x0.lam) if isinstance(x0, Solution) else (x0, None)
    x = jnp.nan_to_num(stop_gradient(fitted("x0", x, 0)), posinf=0, neginf=0)
    if lam is None or M._lambda_shape or lam.shape not in ((), samples):
        return x, None
    return x, jnp.broadcast_to(stop_gradient(lam), samples)


def _without_masked(arrays: Arrays, observed: Bool[Array, "..."] | None, earlier_axes: int) -> Arrays:
    """The arrays with zeros in place of the masked data, so that no later code can see what those held."""
    if observed is None:
        return arrays
    observed = jnp.broadcast_to(observed, arrays.b.shape)
    columns = arrays.covariates
    if columns is not None:
        columns = where(jnp.expand_dims(observed, earlier_axes), columns, 0)
    return dataclasses.replace(arrays, b=where(observed, arrays.b, 0), covariates=columns)


def _refuse_misplaced_models(A: Any, M: Penalty, whiten: Any) -> None:
    """Raise an error if a non-linear model stands anywhere but as the whole of A."""
    if models_in((None if is_model(A) else A, M, whiten)):
        raise TypeError(MISPLACED)


def _require_memory_for_x(A: Operator, x_shape: Shape, dtype: Any) -> None:
    """Raise an error if the devices cannot hold even the vectors that every solve needs."""
    what = f"A solve for an x of shape {x_shape}"
    remedy = "Use a coarser grid, or solve it in tiles."
    require_memory(what, _FEWEST_VECTORS * A.shape[1], dtype, remedy, jax.device_count())


def _with_matching_shapes(A: Operator, b: Vector, b_shape: Shape) -> tuple[Operator, Vector]:
    """A and b, with one reshaped to match the other if b is a single sample and either is flat."""
    both_are_trees = isinstance(b_shape, TreeShape) and isinstance(A.out_shape, TreeShape)
    if both_are_trees and not same_shape(b_shape, A.out_shape):
        raise ValueError(f"b is a pytree of shape {b_shape}, but A gives {A.out_shape}.")
    is_one_sample = b.size == A.shape[0]
    if is_one_sample and b.shape[1:] in ((), (1,)):  # b is flat, or a column.
        b = b.reshape(A.out_shape)
    elif is_one_sample and len(A.out_shape) == 1:  # b is an image, and A gives flat vectors.
        A = A.reshape(A.in_shape, b.shape)
    if b.shape == 2 * A.out_shape and len(A.out_shape) == 1:
        raise ValueError(f"b is {b.shape}: its samples could be rows or columns. Choose the axis with jax.vmap.")
    return A, b


def _arrays_of_stack(
    b: Vector,
    M: Penalty,
    stack: tuple[int, int],
    x_shape: Shape,
    b_shape: Shape,
    *,
    weights: Any,
    mean: Any,
    bounds: Any,
    covariates: Any,
    x0: Any,
) -> Arrays:
    """The array arguments, with an entry for each sample. `x_shape` and `b_shape` are the shapes of one sample."""
    leading = b.shape[: stack[0]]
    trailing = b.shape[b.ndim - stack[1] :]
    like_x = functools.partial(fit_tree, x_shape, (leading, trailing))
    like_b = functools.partial(fit_tree, b_shape, (leading, trailing))
    return Arrays(
        b,
        None if weights is None else _real("weights", like_b("weights", weights, 1)),
        None if mean is None else like_x("prior_mean", mean, 0),
        _bounds(bounds, like_x),
        None if covariates is None else _covariates(covariates, b.shape, stack),
        *_start(x0, M, like_x, leading + trailing),
    )


def _shared_by_samples(weights: Any, covariates: Any, b_shape: Shape, out_shape: Shape) -> tuple[str, ...]:
    """The names of those of `weights` and `covariates` that were given once for all the samples."""
    shared = []
    weights_are_one_array = weights is not None and not isinstance(b_shape, TreeShape)
    if weights_are_one_array and as_array("weights", weights).shape in ((), out_shape):
        shared.append("weights")
    if covariates is not None and as_array("covariates", covariates).shape[:-1] == out_shape:
        shared.append("covariates")
    return tuple(shared)


def _check_noise(noise: Any, whiten: Any) -> None:
    """Raise an error unless `noise` is None, or a noise model that can be combined with `whiten`."""
    if not isinstance(noise, Noise | None):
        raise TypeError(f"noise must be Outliers(), Poisson() or None, not {noise!r}. A noise level goes in the rule.")
    if whiten is not None and isinstance(noise, Poisson):
        raise ValueError("Poisson counts are independent, so they cannot be combined with whiten.")


def _whitening_operator(A: Operator, whiten: Any) -> Operator | None:
    """`whiten` as an operator on A's output, or None if it was not given."""
    if whiten is None:
        return None
    whiten = named_operator("whiten", whiten, A.out_shape)
    if whiten.shape[1] != A.shape[0]:
        raise ValueError(f"whiten acts on arrays of shape {whiten.in_shape}, but b has {A.out_shape}.")
    return conform(whiten, A.out_shape, A.out_shape if whiten.shape[0] == A.shape[0] else whiten.out_shape)


@solver_settings()
def read(
    A: Any,
    b: Any,
    M: Any,
    *,
    weights: Any = None,
    prior_mean: Any = None,
    bounds: tuple[Any, Any] | None = None,
    noise: Noise | None = None,
    whiten: Any = None,
    covariates: Any = None,
    real: bool = False,
    x0: Any = None,
) -> Request:
    """The validated `Request`. The keywords are declared only here, and are described in `solve`."""
    b, b_shape = _data(A, b)
    if b.size == 0:
        raise ValueError(f"b is empty: it has shape {b.shape}.")
    M = as_penalty(M)
    _refuse_misplaced_models(A, M, whiten)
    A, M, x_shape = _operators(A.for_data(b_shape, real) if is_model(A) else A, b, b_shape, M, prior_mean)
    _require_memory_for_x(A, x_shape, b.dtype)
    A, b = _with_matching_shapes(A, b, b_shape)
    stack = stack_axes("b", b.shape, A.out_shape)
    b_shape = b_shape if isinstance(b_shape, TreeShape) else A.out_shape
    covariates = None if covariates is None else ravel_stack("covariates", covariates, b_shape)
    arrays = _arrays_of_stack(
        b, M, stack, x_shape, b_shape, weights=weights, mean=prior_mean, bounds=bounds, covariates=covariates, x0=x0
    )
    arrays = _without_masked(arrays, unmasked(A, arrays.weights, stack[1]), stack[0])
    A = kept_split(A, b, stack)
    structures = A.structure(), M._structure()
    shared = _shared_by_samples(weights, covariates, b_shape, A.out_shape)
    devices = len(b.sharding.device_set) if is_concrete(b) else jax.device_count()
    _check_noise(noise, whiten)
    whiten = _whitening_operator(A, whiten)
    bases = assuming_symmetry(A, False).structure().transforms, assuming_symmetry(A, True).structure().transforms
    request = Request(A, M, arrays, stack, structures, whiten, noise, shared=shared, devices=devices, bases_of_a=bases)
    request = _typed(request, real)
    with without_mesh():
        return dataclasses.replace(request, M=request.M._traced(request.arrays.b.dtype), x_shape=x_shape)


def takes_keywords(fn: T) -> T:
    """`fn`, with the keywords of `read` shown in its signature in place of `**options`."""
    signature = inspect.signature(fn)  # type: ignore[arg-type]
    own = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
    keywords = [p for p in inspect.signature(read).parameters.values() if p.kind == p.KEYWORD_ONLY]
    fn.__signature__ = signature.replace(parameters=own + keywords)  # type: ignore[attr-defined]
    return fn


def _dtype(maps: Any, *arrays: Any) -> Any:
    """The dtype that holds the `arrays`, and the results of applying the operators in `maps` to them."""
    dtype = jnp.result_type(*own_arrays((maps, arrays)))
    for op in jax.tree.leaves(maps, is_leaf=lambda x: isinstance(x, Operator)):
        dtype = widened(dtype, op) if isinstance(op, Operator) else dtype
    if rounds_to_single(maps):
        return np.dtype(np.complex64 if jnp.issubdtype(dtype, jnp.complexfloating) else np.float32)
    return dtype


def _typed(request: Request, real: bool) -> Request:
    """The request in one dtype, which is real if x is, or if a penalty needs it to be."""
    arrays = request.arrays
    maps = (request.A, request.M, request.whiten)
    dtype = _dtype(maps, arrays.b, arrays.prior_mean, arrays.covariates)
    if request.model is not None and not real and any(map(jnp.iscomplexobj, (arrays.x0, arrays.prior_mean))):
        dtype = jnp.result_type(dtype, 1j)
        if not jnp.iscomplexobj(arrays.b) and request.model.is_real(dtype):
            return _cast(_with_x_in_parts(request, dtype), real_dtype(dtype))
    if real:  # If only M is complex, the data stay real, so that they are not counted twice.
        of_data = _dtype((request.A, request.whiten), arrays.b, arrays.prior_mean, arrays.covariates)
        if jnp.issubdtype(dtype, jnp.complexfloating) and not jnp.issubdtype(of_data, jnp.complexfloating):
            M = bind(request.M, dtype)._for_complex_data(real)
            dtype = real_dtype(dtype)
            maps = request.A, M, request.whiten
            structures = request.structures[0], request.structures[1].in_real_form()
            request = dataclasses.replace(request, M=M, structures=structures)
    is_complex = jnp.issubdtype(dtype, jnp.complexfloating)
    if is_complex:
        _refuse_real_only_options(request, real)
    if not real and any(f.only_real() for f in functions(request.A)):
        raise ValueError("A maps real arrays to complex ones, and takes no complex x. Pass real=True.")
    A, M, whiten = bind(maps, dtype)
    request = dataclasses.replace(request, A=A, M=M, whiten=whiten)
    if is_complex and (real or not M._is_quadratic or request.model is not None):
        request = _in_real_form(request, real)
        dtype = real_dtype(dtype)
    return _cast(request, dtype)


def _refuse_real_only_options(request: Request, real: bool) -> None:
    """Raise an error if a complex problem has a noise model or bounds that need real numbers."""
    if isinstance(request.noise, Poisson):
        raise ValueError("Poisson counts are real, but A, b or M is complex.")
    if isinstance(request.noise, Outliers) and request.noise.side is not None:
        raise ValueError("Outliers(side=...) needs real data, but A, b or M is complex. Leave out the side.")
    if not real and request.arrays.bounds is not None:
        raise ValueError("bounds need a real x, but A, b or M is complex. If x is real, pass real=True.")


def _cast(request: Request, dtype: Any) -> Request:
    """The request with its arrays and its noise model in the precision of `dtype`."""
    arrays = cast(request.arrays, dtype)
    given = {
        name: v.astype(dtype)
        for name in ("b", "prior_mean", "covariates", "x0")
        if (v := getattr(arrays, name)) is not None
    }
    return dataclasses.replace(request, arrays=dataclasses.replace(arrays, **given), noise=cast(request.noise, dtype))


def _with_x_in_parts(request: Request, dtype: Any) -> Request:
    """The request with x as its real and imaginary parts, for real data of a complex x, as in phase retrieval."""
    if request.arrays.bounds is not None:
        raise ValueError("bounds need a real x, but x0 or prior_mean is complex. If x is real, pass real=True.")

    def in_parts(sample: Request) -> Arrays:
        prior_mean, x0 = jax.tree.map(split, (sample.arrays.prior_mean, sample.arrays.x0))
        return dataclasses.replace(sample.arrays, prior_mean=prior_mean, x0=x0)

    A, M = bind((request.A, request.M), dtype)
    whiten = bind(request.whiten, real_dtype(dtype))
    structures = request.structures[0], request.structures[1].in_real_form()
    changes = {"structures": structures, "whiten": whiten, "split": True, "arrays": request.map(in_parts)}
    return dataclasses.replace(request, A=OfParts(A), M=M._for_complex_data(False), **changes)  # type: ignore[arg-type]


def _in_real_form(request: Request, real: bool) -> Request:
    """The request with complex data split into real and imaginary parts, as is x unless it is `real`.

    Each covariate becomes two columns, so that its coefficient is complex.
    """
    if real and jnp.iscomplexobj(request.arrays.prior_mean):
        raise ValueError("prior_mean must be real, since x is.")

    def in_parts(sample: Request) -> Arrays:
        one = sample.arrays
        weights = None if one.weights is None else jnp.stack(2 * [one.weights])
        columns = jax.tree.map(lambda C: jax.vmap(split)(jnp.concatenate([C, 1j * C])), one.covariates)
        prior_mean, x0 = jax.tree.map(jnp.real if real else split, (one.prior_mean, one.x0))
        return Arrays(split(one.b), weights, prior_mean, one.bounds, columns, x0, one.lam0)

    M = request.M._for_complex_data(real)
    whiten = request.whiten and RealForm(request.whiten, True)
    a, m = request.structures
    structures = Structure.of_parts(a), m.in_real_form()
    A = RealForm(request.A, not real)
    arrays = request.map(in_parts)
    noise = OutliersInRealForm(request.noise) if isinstance(request.noise, Outliers) else request.noise
    changes = {"structures": structures, "whiten": whiten, "noise": noise, "split": not real, "complex_data": True}
    return dataclasses.replace(request, A=A, M=M, arrays=arrays, **changes)  # type: ignore[arg-type]
