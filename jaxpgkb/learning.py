"""Tuning by gradient."""

import functools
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

from .plumbing.arrays import Index, Scalar
from .plumbing.closures import Hoisted
from .plumbing.limits import count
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
    """Minimise a loss over the floating-point arrays of any pytree.

    A loss or gradient that is not finite, or a failed solve, ends the loop with a warning.

    Args:
        loss: maps `params` to a number.
        params: where to start. Use the logarithm of anything that must stay positive.
        optimizer: one of optax's. The default is Adam with steps that fall from 0.1 to 0.01, which suits logarithms.
        steps: how many to take.
        key: if given, the loss is called as `loss(params, key)` with a new key at each step. Such losses cannot be
            compared, so the last parameters count as the best.
        progress: whether to show a bar.

    Returns:
        The best parameters seen, and the loss at each step.

    Example:
        ```python
        best, losses = pg.tune(lambda x: (x - 1) ** 2, jnp.zeros(()), progress=False)
        assert abs(best - 1) < 0.05
        ```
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
            history += [float(value)] * bool(np.isfinite(value))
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
        bar.set_postfix(loss=f"{history[-1]:.5g}", refresh=False)
        if not comparable or history[-1] < least:
            best, least = tuned, history[-1]
        tuned = following
    return best, history
