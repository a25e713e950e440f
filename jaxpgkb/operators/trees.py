"""Pytrees of arrays as flat vectors. They are ravelled at the door, so that no engine sees one."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..plumbing.arrays import Shape, Vector


class TreeShape(tuple[int, ...]):
    """The shape (n,) of a ravelled pytree. It remembers the tree, and so carries it through operators' algebra."""

    structure: Any
    shapes: tuple[Shape, ...]

    @staticmethod
    def of(structure: Any, shapes: list[Shape]) -> "TreeShape":
        new = TreeShape([sum(map(math.prod, shapes))])
        new.structure, new.shapes = structure, tuple(shapes)
        return new

    @property
    def starts(self) -> list[int]:
        """Where each leaf begins."""
        return [0, *itertools.accumulate(map(math.prod, self.shapes[:-1]))]

    def leaves_of(self, name: str, tree: Any) -> list[Any]:
        """What `tree` has in the place of each leaf."""
        try:
            return self.structure.flatten_up_to(tree)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a pytree like {self!r}. {error}") from None

    def __repr__(self) -> str:
        return repr(jax.tree.unflatten(self.structure, self.shapes))


def is_tree(value: Any) -> bool:
    """Whether it is a container of arrays, and not an array or a number."""
    return value is not None and not jax.tree_util.all_leaves([value])


def shape_of(tree: Any) -> Shape:
    """That of an array, or the `TreeShape` of a pytree of them."""
    leaves, structure = jax.tree.flatten(tree)
    return TreeShape.of(structure, [np.shape(leaf) for leaf in leaves]) if is_tree(tree) else np.shape(tree)


def same_shape(a: Shape, b: Shape) -> bool:
    """Equality alone looks only at the size of a `TreeShape`."""
    return a == b and getattr(a, "__dict__", None) == getattr(b, "__dict__", None)


def first_shape(shapes: Iterable[Shape]) -> Shape:
    """The one that says most: a pytree's, then an image's, then a vector's."""
    return max(shapes, key=lambda shape: (isinstance(shape, TreeShape), len(shape)))


def ravel(tree: Any) -> Vector:
    """A pytree as one vector. An array stays as it is."""
    if not is_tree(tree):
        return jnp.asarray(tree)
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def unravel(shape: Shape, flat: Any, axis: int = 0) -> Any:
    """The pytree that lies along this axis of `flat`, if `shape` is that of one."""
    if not isinstance(shape, TreeShape) or flat is None:
        return flat
    before, after = flat.shape[:axis], flat.shape[axis + 1 :]
    leaves = [
        flat[*axis * [slice(None)], start : start + math.prod(own)].reshape(before + own + after)
        for start, own in zip(shape.starts, shape.shapes, strict=True)
    ]
    return jax.tree.unflatten(shape.structure, leaves)
