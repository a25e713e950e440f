"""What a solve returns."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .curves.base import Curve
from .plumbing.arrays import Flag, Index, Vector, is_concrete, put, row, where
from .status import Code, Status

_COLUMNS = "residual_norm", "penalty_norm", "lam"


class History(eqx.Module):
    """Step k is in row k - 1, and rows of steps not taken are NaN. `x` is None without `keep_iterates`."""

    residual_norm: Float[Array, " max_steps"]
    penalty_norm: Float[Array, " max_steps"]
    """sqrt(x'Mx)."""
    lam: Float[Array, " max_steps"]
    x: Inexact[Array, "max_steps *n"] | None

    @staticmethod
    def empty(steps: int, x: Vector, keep_iterates: bool) -> "History":
        column = jnp.full(steps, jnp.nan, x.real.dtype)
        return History(column, column, column, jnp.full((steps, *x.shape), jnp.nan, x.dtype) if keep_iterates else None)

    def with_step(self, step: Index, wanted: Flag, entry: "History") -> "History":
        """With `entry` as the row of `step`, if it is `wanted` and there is room."""
        k, wanted = jnp.maximum(step - 1, 0), wanted & (step <= len(self.lam))
        here = wanted & (jnp.arange(len(self.lam)) == k)
        residual, penalty, lam = (where(here, getattr(entry, name), getattr(self, name)) for name in _COLUMNS)
        if self.x is None or entry.x is None:
            return History(residual, penalty, lam, None)
        return History(residual, penalty, lam, put(self.x, k, where(wanted, entry.x, row(self.x, k))))


class Solution(eqx.Module):
    """The answer and how it was reached. For a stack, each field has an entry per sample."""

    x: Vector
    """With the shape, or the pytree, that A takes."""
    lam: Float[Array, "*batch"]
    """Lambda; 0 from `SPR`, and a vector for `Penalties`."""
    steps: Int[Array, "*batch"]
    """Outer steps; 1 for a direct solve. With `LCurve` in `SPR`, the step chosen."""
    residual_norm: Float[Array, "*batch"]
    """|weights * (Ax - b)|."""
    criterion: Float[Array, "*batch"]
    """The rule's objective at `lam`."""
    status: Status
    """How the solve ended."""
    history: History
    """`residual_norm`, `penalty_norm`, `lam` and `x` at each step. Step k is in row k - 1; unused rows are NaN."""
    engine: str = eqx.field(static=True, default="pgkb")
    """The name of the engine that ran."""
    curve: Curve | None = None
    """What the rule of `Tikhonov` saw, if it needed a curve. From pgkb and split it holds only near `lam`, and from
    a large transform to about 1%. `rule.criterion(curve, lam)` is the rule's value at another lambda."""
    dof: Float[Array, "*batch"] | None = None
    """The degrees of freedom of the fit. It and `noise_std` are NaN if the solve had no need of a trace."""
    noise_std: Float[Array, "*batch"] | None = None
    """The deviation of one weighted datum, as |Ax - b| / sqrt(m - dof) estimates it."""
    coefficients: Inexact[Array, "*batch columns"] | None = None
    """Those of the `covariates`."""

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """True for success only: false for a caution as well as for a failure."""
        return self.status.code == Code.SUCCESS

    def __repr__(self) -> str:
        if not all(map(eqx.is_array, (self.lam, self.steps, self.status.code))):  # as after `jax.tree.map`
            return eqx.tree_pformat(self)
        types = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", self.x)
        fields = [f"x: {types}"]
        if all(map(is_concrete, (self.lam, self.steps, self.residual_norm))):
            for name in ("lam", "steps", "residual_norm"):
                text = np.array2string(
                    np.asarray(getattr(self, name)), threshold=8, formatter={"float": "{:.4g}".format}
                )
                fields.append(f"{name}={text}")
        return f"Solution({', '.join(fields)}, engine={self.engine}, status={self.status!r})"
