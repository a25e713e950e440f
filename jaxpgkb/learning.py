"""Tuning by gradient, and a penalty that is learned."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from tqdm.auto import tqdm

from .arrays import Index, Scalar, nonzero
from .closures import Hoisted
from .limits import count
from .operators.inputs import as_array
from .operators.penalties import FilterPenalty
from .status import SolveWarning


def tune(
    loss: Callable[..., Scalar],
    params: PyTree,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    *,
    key: PRNGKeyArray | None = None,
    progress: bool = True,
) -> tuple[PyTree, Float[Array, " steps"]]:
    """Minimise `loss(params)` over the floating-point arrays of any pytree.

    Returns the best parameters seen and the loss at each step. The default optimizer is Adam with steps that
    fall from 0.1 to 0.01, which suits logarithms of alpha, lam or a width. If `key` is given, the loss is
    called as `loss(params, key)` with a new key at each step, and since such losses cannot be compared, the
    last parameters count as the best. A non-finite loss or gradient, or a failed solve, ends the loop with a
    warning.
    """
    steps = count("steps", steps)
    optimizer = optax.with_extra_args_support(optimizer or optax.adam(optax.cosine_decay_schedule(0.1, steps, 0.1)))
    params = jax.tree.map(  # a plain float inside a module is a setting; outside, it is meant to be tuned
        lambda x: jnp.asarray(x, float) if isinstance(x, float) else x,
        params,
        is_leaf=lambda x: isinstance(x, eqx.Module),
    )
    tuned, rest = eqx.partition(params, eqx.is_inexact_array)
    if not jax.tree.leaves(tuned):
        raise ValueError("params holds no floating-point arrays to tune. Write 1.0, not 1.")

    def step(tuned: PyTree, state: Any, i: Index) -> tuple[Scalar, Array, PyTree, Any]:
        def objective(tuned: PyTree) -> Scalar:
            return loss(eqx.combine(tuned, rest), *([] if key is None else [jax.random.fold_in(key, i)]))

        value, grad = jax.value_and_grad(objective)(tuned)
        descent = jax.tree.map(jnp.conj, grad)
        updates, state = optimizer.update(descent, state, tuned, value=value, grad=descent, value_fn=objective)
        finite = jnp.all(jnp.stack([jnp.all(jnp.isfinite(g)) for g in jax.tree.leaves(grad)]))
        return value, finite, optax.apply_updates(tuned, updates), state

    # The arrays that the loss closes over become arguments. As constants, XLA would spend long on folding them.
    state = optimizer.init(tuned)
    run = functools.partial(jax.jit(lambda step, *args: step(*args)), Hoisted(step, tuned, state, np.int32(0)))
    with tqdm(range(steps), desc="tune", unit="step", disable=not progress) as bar:
        best, history = _descend(run, tuned, state, bar, comparable=key is None)
    return eqx.combine(best, rest), jnp.asarray(history)


def _descend(
    step: Callable[..., Any], tuned: PyTree, state: Any, bar: Any, comparable: bool
) -> tuple[PyTree, list[float]]:
    best, least, history = tuned, np.inf, list[float]()
    for i in bar:
        try:
            value, finite, following, state = jax.block_until_ready(step(tuned, state, np.int32(i)))
            trouble = "loss" if not np.isfinite(value) else None if finite else "gradient"
            trouble = trouble and f"the {trouble} is non-finite (NaN or inf)"
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not history:  # nothing to keep, and most likely a mistake in the loss
                raise
            trouble = f"a solve failed ({str(error).strip().splitlines()[-1]})"
        if trouble:
            advice = "Lower the learning rate, or tune the logarithm of what must stay positive."
            message = f"tune stopped at step {i + 1}: {trouble}. It returns the best parameters so far. {advice}"
            warnings.warn(message, SolveWarning, stacklevel=3)
            break
        history.append(float(value))
        bar.set_postfix(loss=f"{history[-1]:.5g}", refresh=False)
        if not comparable or history[-1] < least:
            best, least = tuned, history[-1]
        tuned = following
    return best, history


def _differences() -> Float[Array, "8 3 3"]:
    """First and second differences across, down and along both diagonals."""
    filters = np.zeros((2, 4, 3, 3))
    filters[:, :, 1, 1] = [[-1], [-1]]
    for f, (i, j) in enumerate([(0, 1), (1, 0), (1, 1), (1, -1)]):
        filters[0, f, 1 + i, 1 + j] = 1
        filters[1, f, 1 + i, 1 + j] = filters[1, f, 1 - i, 1 - j] = 0.5
    return jnp.asarray(filters.reshape(8, 3, 3))


class LearnedPenalty(eqx.Module):
    """A convolutional network that maps a first estimate of an image to a positive semidefinite M.

    `model(image)` is a `FilterPenalty`: eight learned 3 x 3 filters, with weights that the network sets per
    pixel. The image is divided by `scale` first, or by its own standard deviation if that is None. Save and
    load with `eqx.tree_serialise_leaves` and `eqx.tree_deserialise_leaves`.
    """

    layers: list[eqx.nn.Conv2d]
    filters: Float[Array, "8 3 3"]
    scale: float | None = eqx.field(static=True)

    def __init__(
        self, *, width: int = 16, depth: int = 4, scale: float | None = None, key: PRNGKeyArray | None = None
    ) -> None:
        self.filters, self.scale = _differences(), scale
        sizes = [len(self.filters), *(count("depth", depth) - 1) * [count("width", width)], len(self.filters)]
        keys = jax.random.split(jax.random.key(0) if key is None else key, depth)
        self.layers = [eqx.nn.Conv2d(*pair, 3, key=k) for pair, k in zip(itertools.pairwise(sizes), keys, strict=True)]

    def __call__(self, image: Any) -> FilterPenalty:
        image = as_array("image", image)
        if image.ndim != 2 or jnp.iscomplexobj(image):
            raise ValueError(f"image must be real and 2-D, but is {image.dtype}{list(image.shape)}. Use jax.vmap.")
        spread = jnp.sqrt(nonzero(jnp.var(image))) if self.scale is None else self.scale
        # Padded so that output i is centred on the window that starts at i.
        depth = len(self.layers)
        h = jnp.pad(image / spread, (depth, depth + 2), "edge").astype(self.filters.dtype)
        h = 10 * jax.lax.conv(h[None, None], _differences().astype(h.dtype)[:, None], (1, 1), "VALID")[0]
        for layer in self.layers[:-1]:
            h = jax.nn.gelu(layer(h))
        weights = jnp.exp(5 * jnp.tanh(self.layers[-1](h) / 2))  # bounded, so that G stays well conditioned
        filters = self.filters - jnp.mean(self.filters, (1, 2), keepdims=True)
        return FilterPenalty(filters.astype(image.dtype), image.shape, weights.astype(image.dtype))
