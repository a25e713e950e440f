"""The two ways of solving with G = A'A + lam M that a user can ask for."""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx

from ..operators.functions import ArrayCallable
from ..plumbing.arrays import Vector, stop_gradient
from ..plumbing.closures import traced_for_loops
from ..plumbing.limits import count, final, setting
from ..problem.scaled import System
from .base import Given, Preconditioner
from .cholesky import Cholesky
from .stationary import Jacobi, Stationary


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
        """`varying` says that A will change from pass to pass."""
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
        return Cholesky(stop_gradient(system))
