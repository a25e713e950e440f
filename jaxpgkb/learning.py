"""`tune`, which minimises a loss over a pytree of parameters by an optax optimiser.

One step is compiled, and the loop runs in Python, so that a failed solve can end it with the best parameters so far.
"""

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

from .plumbing.arrays import Flag, Index, Scalar
from .plumbing.closures import Hoisted, refuse_shared_parameters, refuse_training_mode, trainable
from .plumbing.internals import compiler_options
from .plumbing.limits import count
from .solution import MESSAGES, Code, SolveWarning

_MOST_SKIPPED = 10
"""This many random steps in a row that are not finite show that the parameters are at fault, and not the draws."""
_OUT_OF_RANGE = "Lower the learning rate, or tune the logarithm of what must stay positive."
"""This advice is given if the loss stops being finite after a step."""
_NO_GRADIENT = (
    "the loss is finite, but its gradient is not. Either it uses a solve that failed with throw=False (read "
    "sol.status, and mask by sol.ok), or a function has no finite derivative there, as sqrt and norm have none at 0."
)
"""This cause is reported if the loss is finite but its gradient is not."""
_NO_STATE = (
    "params holds a network in training mode, but tune would not update the state of its Dropout or BatchNorm. Call "
    "network.eval() first, or train it with nnx.Optimizer."
)
"""This message refuses a network in training mode."""


def tune(
    loss: Callable[..., Scalar],
    params: PyTree,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    *,
    key: PRNGKeyArray | None = None,
    progress: bool = True,
) -> tuple[PyTree, Float[Array, " steps"]]:
    """Minimise a loss over the floating-point arrays of any pytree. Of an nnx module, only each `Param` is trained.

    Such a module must be in `eval()` mode, since the state of `Dropout` and `BatchNorm` would not be updated.

    A loss or gradient that is not finite, or a failed solve, ends the loop with a warning that names the cause. With a
    `key`, such a step is skipped instead, unless ten come in a row.

    Args:
        loss: maps `params` to a number.
        params: where to start. Use the logarithm of anything that must stay positive.
        optimizer: one of optax's. The default is Adam with steps that fall from 0.1 to 0.01, which suits logarithms.
        steps: the number of steps to take.
        key: if given, the loss is called as `loss(params, key)` with a new key at each step. Such losses cannot be
            compared, so the last parameters count as the best.
        progress: whether to show a bar.

    Returns:
        The best parameters seen, and the loss at each step that was not skipped.

    Example:
        ```python
        best, losses = pg.tune(lambda x: (x - 1) ** 2, jnp.zeros(()), progress=False)
        assert abs(best - 1) < 0.05
        ```
    """
    steps = count("steps", steps)
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.1, steps, 0.1))
    tuned, rest = _partition(params)

    def objective(tuned: PyTree, i: Index) -> Scalar:
        return loss(eqx.combine(tuned, rest), *([] if key is None else [jax.random.fold_in(key, i)]))

    state = optimizer.init(tuned)
    step = _compiled_step(objective, optax.with_extra_args_support(optimizer), tuned, state)
    with tqdm(range(steps), desc="tune", unit="step", disable=not progress) as bar:
        best, history = _descend(step, tuned, state, bar, random=key is not None)
    return eqx.combine(best, rest), jnp.asarray(history)


def _partition(params: PyTree) -> tuple[PyTree, PyTree]:
    """Return the arrays to tune, and the rest. A Python float is a setting inside a module, and is tuned outside
    one."""
    refuse_shared_parameters(params)
    refuse_training_mode(params, _NO_STATE)
    params = jax.tree.map(
        lambda x: jnp.asarray(x, float) if isinstance(x, float) else x,
        params,
        is_leaf=lambda x: isinstance(x, eqx.Module),
    )
    tuned, rest = eqx.partition(params, trainable(params))
    if not jax.tree.leaves(tuned):
        raise ValueError("params holds no floating-point arrays to tune. Write 1.0, not 1.")
    return tuned, rest


def _compiled_step(objective: Callable[..., Scalar], optimizer: Any, tuned: PyTree, state: Any) -> Callable[..., Any]:
    """Return a compiled step, which gives the loss, whether its gradient is finite, and the next parameters and
    state."""

    def step(tuned: PyTree, state: Any, i: Index) -> tuple[Scalar, Flag, PyTree, Any]:
        value, grad = jax.value_and_grad(objective)(tuned, i)
        descent = jax.tree.map(jnp.conj, grad)
        updates, state = optimizer.update(
            descent, state, tuned, value=value, grad=descent, value_fn=lambda tuned: objective(tuned, i)
        )
        finite = jnp.all(jnp.stack([jnp.all(jnp.isfinite(g)) for g in jax.tree.leaves(grad)]))
        return value, finite, optax.apply_updates(tuned, updates), state

    # The arrays that the loss closes over become arguments. As constants, XLA would spend long on folding them.
    run = jax.jit(lambda step, *args: step(*args), compiler_options=compiler_options())
    return functools.partial(run, Hoisted(step, tuned, state, np.int32(0)))


def _failure_in(error: Exception) -> str | None:
    """Return the message of the failed solve that raised this error from compiled code, or None."""
    return next((MESSAGES[code] for code in Code if code >= Code.NO_CONVERGENCE and MESSAGES[code] in str(error)), None)


def _attempt(
    step: Callable[..., Any], tuned: PyTree, state: Any, i: int, moved: bool
) -> tuple[float, PyTree, Any, str | None]:
    """Return the loss, the next parameters and state, and any trouble. `moved` says whether a step has been taken."""
    try:
        value, finite, following, new_state = jax.block_until_ready(step(tuned, state, np.int32(i)))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if i == 0:  # There is nothing to keep, and most likely the loss has a mistake in it.
            raise
        return np.nan, tuned, state, f"a solve failed. {_failure_in(error) or str(error).strip().splitlines()[-1]}"
    if not np.isfinite(value):
        advice = _OUT_OF_RANGE if moved else "Check the data and the first parameters."
        return np.nan, tuned, state, f"the loss is non-finite (NaN or inf). {advice}"
    return (float(value), following, new_state, None) if finite else (float(value), tuned, state, _NO_GRADIENT)


def _descend(step: Callable[..., Any], tuned: PyTree, state: Any, bar: Any, random: bool) -> tuple[PyTree, list[float]]:
    """Return the best parameters and the losses, after a step for each item of `bar` or up to a step that fails."""
    best, least = tuned, np.inf
    history: list[float] = []
    skipped: list[str] = []
    in_a_row = 0
    for i in bar:
        value, following, state, trouble = _attempt(step, tuned, state, i, moved=bool(history))
        in_a_row = in_a_row + 1 if trouble else 0
        if trouble and random and in_a_row < _MOST_SKIPPED:
            skipped.append(trouble)
            continue
        if np.isfinite(value):
            history.append(value)
        if trouble:
            repeated = f", after {in_a_row} bad steps in a row" if random else ""
            returned = "the best parameters so far" if history else "the parameters as they were given"
            message = f"tune stopped at step {i + 1}{repeated}: {trouble} It returns {returned}."
            warnings.warn(message, SolveWarning, stacklevel=3)
            return best, history
        bar.set_postfix(loss=f"{value:.5g}", refresh=False)
        if random or value < least:
            best, least = tuned, value
        tuned = following
    if skipped:
        warnings.warn(f"tune skipped {len(skipped)} steps. In the last, {skipped[-1]}", stacklevel=3)
    return best, history
