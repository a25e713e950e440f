"""What a solve returns."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .arrays import Vector, is_concrete
from .status import Code, Status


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


class Solution(eqx.Module):
    """The answer and how it was reached. For a stack, each field has an entry per sample."""

    x: Vector
    lam: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    residual_norm: Float[Array, "*batch"]
    """|weights * (Ax - b)|."""
    criterion: Float[Array, "*batch"]
    """The rule's objective at `lam`."""
    status: Status
    history: History

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """True for success only: false for a caution as well as for a failure."""
        return self.status.code == Code.SUCCESS

    def __repr__(self) -> str:
        fields = [f"x: {self.x.dtype}{list(self.x.shape)}"]
        if all(map(is_concrete, (self.lam, self.steps, self.residual_norm))):
            for name in ("lam", "steps", "residual_norm"):
                text = np.array2string(
                    np.asarray(getattr(self, name)), threshold=8, formatter={"float": "{:.4g}".format}
                )
                fields.append(f"{name}={text}")
        return f"Solution({', '.join(fields)}, status={self.status!r})"
