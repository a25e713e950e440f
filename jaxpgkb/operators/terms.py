"""What a solver needs to know of a penalty that is not quadratic."""

import abc
from typing import Any

import equinox as eqx
import jax

from ..arrays import Shape, Vector
from .base import Hermitian, Operator


class Term(eqx.Module):
    """A penalty R(x) whose gradient is 2 M(x) x. A subclass sets `in_shape` and defines M(x), as `linearize`."""

    in_shape: Shape = eqx.field(static=True)

    @abc.abstractmethod
    def linearize(self, x: Any) -> Operator:
        """The quadratic M at x."""

    def hessian(self, x: Vector) -> Operator:
        """Half the true Hessian of R at x. Unlike `linearize`, it allows for the change in M."""
        return _Hessian(self, x)

    def scaled_to(self, x: Vector) -> "Term":
        """This penalty with its defaults filled in from x, a rough estimate of the solution."""
        return self


class _Hessian(Hermitian):
    term: Term
    x: Vector

    def __init__(self, term: Term, x: Vector) -> None:
        super().__init__(term.in_shape)
        self.term, self.x = term.scaled_to(x), x

    def mv(self, x: Vector) -> Vector:
        return jax.jvp(lambda at: self.term.linearize(at).mv(at), (self.x,), (x,))[1]
