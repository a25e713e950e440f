"""What a solver may ask of M, whichever kind it is."""

import abc
from typing import Any, ClassVar

import equinox as eqx

from ..plumbing.arrays import Scalar, Shape, Vector
from .base import Operator
from .structure import Structure


class Penalty(eqx.Module):
    """R(x), which is x'Mx or stands in its place. Its gradient is 2 M(x) x.

    `Quadratic` wraps an operator. The other kinds are `Term`, `Penalties` and `LearnedPenalty`.
    """

    _is_learned: ClassVar[bool] = False
    """Whether M has yet to be made from an estimate of x."""

    @property
    def _is_quadratic(self) -> bool:
        return False

    @property
    def _lambda_shape(self) -> Shape:
        return ()

    @property
    def _x_shape(self) -> Shape:
        """The shape that it was built for; () if it takes any."""
        return ()

    @abc.abstractmethod
    def _structure(self) -> Structure:
        """What is exactly true of M(x) at every x."""

    def _on_shape(self, shape: Shape) -> "Penalty":
        """The same penalty for an x of `shape`. It raises if it was built for another."""
        return self

    @abc.abstractmethod
    def _for_complex_data(self, real: bool) -> "Penalty":
        """The same penalty on the real and imaginary parts of x, or on x itself if that is `real`."""

    def _with_one_lambda(self, lam: Vector) -> tuple["Penalty", Scalar]:
        """A penalty and a single lambda, whose product is that of `lam` and this one."""
        return self, lam

    def scaled_to(self, x: Vector) -> "Penalty":
        """This penalty with its defaults filled in from x, a rough estimate of the solution."""
        return self

    @abc.abstractmethod
    def linearize(self, x: Any) -> Operator:
        """The quadratic M at x."""


def shape_mismatch(own: Shape, wanted: Shape) -> ValueError:
    return ValueError(f"M acts on arrays of shape {own}, but A on {wanted}. Build both for x's shape.")
