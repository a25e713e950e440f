"""`DataConsistency`, the data step of an unrolled network.

The layer minimises |Ax - b|^2 + lam |x - z|^2 through the normal equations for d = x - z. It takes a fixed number of
CG steps if asked to. Otherwise it uses a transform that makes A diagonal, or failing that CG to a tolerance.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .derivatives.implicit import Condition, root
from .linear.cg import cg_steps, linear_solve
from .operators.base import Operator, all_built_in
from .operators.transforms import first_basis
from .plumbing.arrays import Scalar, Vector, abs2, cast, eps, stop_gradient, where
from .plumbing.limits import count, final, number, setting
from .problem.arguments import read
from .problem.request import Request
from .solvers.compiling import compiled

_CONVERGED_POWER = 2 / 3
"""A relative residual below eps to this power shows that the steps of CG have found the minimiser."""
_RTOL_IF_CONVERGED = 1e-4
"""If the steps have found the minimiser, its implicit derivative is solved for to this tolerance."""


@final
class DataConsistency(eqx.Module):
    """The data step of an unrolled network, as in MoDL.

    `layer(A, b, z)` is the x that minimises |Ax - b|^2 + lam |x - z|^2, as a bare array like z. A is any linear map
    that `solve` takes. The layer checks shapes and no values, so a NaN passes through, and nothing in it stops
    `jax.export` or the persistent cache.

    Args:
        lam: the first value of lambda. The one trainable array is `log_lam`, and `layer.lam` reads it.
        steps: the number of CG steps from z. The gradient is that of those steps, and takes a few arrays like x a step.
            With None, the solve and its gradient go on to `rtol`, with no memory for the steps.
        rtol: the relative error of x - z, if `steps` is None.

    Example:
        ```python
        p = pg.problems.shaw(64)
        x = pg.DataConsistency(0.05, steps=8)(p.A, p.b, jnp.zeros(64))
        assert p.error(x) < 0.3
        ```

    Reference: H. K. Aggarwal, M. P. Mani and M. Jacob, IEEE Trans. Med. Imaging 38(2), 2019.
    """

    log_lam: Scalar
    steps: int | None = eqx.field(static=True)
    rtol: float = eqx.field(static=True)

    def __init__(self, lam: Any, steps: int | None = None, rtol: float = 1e-3) -> None:
        self.log_lam = jnp.log(number("lam", lam))
        self.steps = None if steps is None else count("steps", steps)
        self.rtol = float(setting("rtol", rtol))

    @property
    def lam(self) -> Scalar:
        return jnp.exp(self.log_lam)

    def __call__(self, A: Any, b: Any, z: Any) -> Any:
        """Return x, which is complex if A, b or z is. A and b are as in `solve`, so b may be a stack. z is like x."""
        try:
            request = read(A, b, None, prior_mean=z)
        except ValueError as error:
            raise ValueError(str(error).replace("prior_mean", "z")) from None
        if request.model is not None or z is None:
            raise TypeError("DataConsistency takes a linear A, b and z. For a NonLinear, use solve with prior_mean=z.")
        return request.unravel(compiled(_solve_stack, _layout, request, cast(self, request.arrays.b.dtype)))


def _layout(shapes: Any, batch: Any, data: Any, x: Any) -> Any:
    """Return the spec of x, which is the whole result. This function is a `Layout`."""
    return x


def _solve_stack(request: Request, layer: DataConsistency) -> Vector:
    return request.map(lambda sample: _solve(sample, layer))


def _solve(request: Request, layer: DataConsistency) -> Vector:
    """Return the layer's x for one sample."""
    A = request.A.prepared()
    b = request.arrays.b
    z = request.arrays.prior_mean
    lam = layer.lam
    assert z is not None
    # x = z + d, where (A'A + lam I) d = A'(b - A z)
    rhs = A.rmv(b - A.mv(z))
    if layer.steps is not None:
        equations = _NormalEquations(A, lam, rhs, _RTOL_IF_CONVERGED)
        d, residual = cg_steps(equations.G, rhs, layer.steps)
        # Steps that have nothing left to do have no derivative of their own. They act as the exact solve would.
        return z + where(residual <= eps(b) ** _CONVERGED_POWER, root(equations, stop_gradient(d)), d)
    if (basis := first_basis(request.structures[0].transforms)) is not None and all_built_in(A):
        transform = basis(A.in_shape)
        inverse = cast(1 / (abs2(A.eigenvalues(transform)) + lam), b.dtype)
        return z + transform.multiplier(jnp.broadcast_to(inverse, A.in_shape))(rhs)
    return z + _NormalEquations(A, lam, rhs, layer.rtol).response(z, rhs)


class _NormalEquations(Condition):
    """The condition G d = rhs, where G = A'A + lam I."""

    A: Operator
    lam: Scalar
    rhs: Vector
    rtol: float = eqx.field(static=True)

    def G(self, d: Vector) -> Vector:
        return self.A._normal(d) + self.lam * d

    def __call__(self, d: Vector) -> Vector:
        return self.rhs - self.G(d)

    def response(self, d: Vector, change: Vector) -> Vector:
        return linear_solve(lambda v: self.G(v), change, lambda r: r, self.rtol, least=stop_gradient(self.lam))
