"""Any function as the prior: a regulariser R(x), or a denoiser D(x)."""

import abc
import contextlib
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from ...plumbing.arrays import Scalar, Shape, Vector, dot, real_dtype
from ...plumbing.closures import refuse_training_mode
from ...plumbing.limits import final
from ..base import Operator
from ..black_box import BlackBox, Evaluation
from ..functions import ArrayCallable
from ..inputs import as_array, is_tree, ravel, same_shape, shape_of
from ..penalty import Penalty


class _FunctionPenalty(Penalty):
    function: ArrayCallable
    _steepest: ClassVar[float | None]

    def __init__(self, fn: Callable[[Any], Any]) -> None:
        if not callable(fn) or isinstance(fn, type | Operator):
            raise TypeError(f"{type(self).__name__} takes a function of x, or a module, not {type(fn).__name__}.")
        self.function = ArrayCallable(fn)

    @property
    def fn(self) -> Callable[[Any], Any]:
        return self.function.whole()

    @staticmethod
    @abc.abstractmethod
    def _evaluate(fn: ArrayCallable, x: Vector) -> Evaluation: ...

    def _on_shape(self, shape: Shape) -> Penalty:
        refuse_training_mode(self.function)
        function, source = ArrayCallable(self.fn, shape), None
        with contextlib.suppress(TypeError):  # a flax module that is bound to its variables has no hash
            hash(function.rest)
            source = function.rest
        return BlackBox(Partial(self._evaluate, function), shape, self._steepest, source)


def _called(name: str, fn: ArrayCallable, x: Vector) -> Any:
    try:
        return fn.on_tree(x)
    except jax.errors.JAXTypeError as error:
        advice = "Write it with jax.numpy"
        if name == "Denoiser":
            advice += ', or run it on the host: lambda x: jax.pure_callback(fn, x, x, vmap_method="sequential")'
        raise TypeError(f"JAX cannot trace the function of this {name}. {advice}.") from error
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"The function of this {name} does not take x, which has shape {fn.shape} and dtype {x.dtype}: {error}\n"
            "If a network needs an axis for its channels, add it, as in lambda x: network(x[None])."
        ) from error


@final
class Regularizer(_FunctionPenalty):
    """Any differentiable penalty: minimise the misfit + lam fn(x).

    It may have biases. It need not be convex, and `solve` then finds a local minimum. It should be smooth.

    Args:
        fn: a JAX function, or an equinox or flax module, from x to a real number. It is given x in the user's units, in
            whatever shape or pytree A takes. The arrays that it holds or closes over are differentiated.

    Example:
        ```python
        p = pg.problems.shaw(64)
        prior = pg.Regularizer(lambda x: jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 0.1**2)))
        assert p.error(pg.solve(p.A, p.b, prior).x) < 0.3
        ```
    """

    _steepest: ClassVar[None] = None

    def value(self, x: Any) -> Scalar:
        return jnp.reshape(self.fn(x), ())

    @staticmethod
    def _evaluate(fn: ArrayCallable, x: Vector) -> Evaluation:
        def value(x: Vector) -> Scalar:
            found = _called("Regularizer", fn, x)
            if found is None or is_tree(found) or jnp.size(found) != 1 or jnp.result_type(found).kind not in "fV":
                raise TypeError(
                    f"The function of a Regularizer must return one real scalar, but returns "
                    f"{jax.tree.map(jax.typeof, found)}. Sum it, or take its real part. If it returns a cleaner x, "
                    "use Denoiser."
                )
            return jnp.reshape(found, ()).astype(real_dtype(x))

        found, gradient = jax.value_and_grad(value)(x)
        return Evaluation(found, gradient.conj() / 2)


@final
class Denoiser(_FunctionPenalty):
    """Regularisation by denoising: solve A'(Ax - b) + lam (x - fn(x)) = 0.

    The Jacobian of `fn` need not be symmetric, so this is a deep equilibrium layer too. The iteration converges if `fn`
    brings no two images further apart. `value` is x'(x - fn(x)).

    Args:
        fn: as in `Regularizer`, but from x to a cleaner x of the same shape.

    Example:
        ```python
        p = pg.problems.shaw(64)
        smooth = pg.Denoiser(lambda x: jnp.convolve(x, jnp.array([0.25, 0.5, 0.25]), "same"))
        assert p.error(pg.solve(p.A, p.b, smooth).x) < 0.3
        ```

    Reference: Y. Romano, M. Elad and P. Milanfar, SIAM J. Imaging Sci. 10(4), 2017.
    """

    _steepest: ClassVar[float] = 1.0

    def value(self, x: Any) -> Scalar:
        return self._evaluate(ArrayCallable(self.fn, shape_of(x)), as_array("x", ravel(x))).value

    @staticmethod
    def _evaluate(fn: ArrayCallable, x: Vector) -> Evaluation:
        cleaner = _called("Denoiser", fn, x)
        if not same_shape(shape_of(cleaner), fn.shape) or jnp.iscomplexobj(ravel(cleaner)) > jnp.iscomplexobj(x):
            raise TypeError(
                f"The function of a Denoiser must return a cleaner x, of shape {fn.shape} and dtype {x.dtype}, but "
                f"returns {jax.tree.map(jax.typeof, cleaner)}. If it returns a number, use Regularizer."
            )
        removed = x - ravel(cleaner).astype(x.dtype)
        return Evaluation(dot(x, removed), removed)
