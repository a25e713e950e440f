"""What sets the modules of flax's nnx apart from other pytrees: they change in place, and they hold state."""

import sys
from typing import Any

import equinox as eqx
import jax

TRAINING_MODE = (
    "The network is in training mode, so it changes its state at every call, as Dropout and BatchNorm do. A solve "
    "needs one fixed function: call network.eval() first."
)


def _is_instance(value: Any, name: str) -> bool:
    """Flax is no dependency. If nobody has imported it, nothing is one of its objects."""
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(value, getattr(nnx, name))


def _is_variable(value: Any) -> bool:
    return _is_instance(value, "Variable")


def is_module(value: Any) -> bool:
    """Whether it is an nnx module that is a pytree."""
    return _is_instance(value, "Module") and not jax.tree_util.all_leaves([value])


def is_mutation_error(error: Exception) -> bool:
    """Whether flax raised it because a traced function changed a module that it closes over."""
    return type(error).__name__ == "TraceContextError"


def refuse_training_mode(tree: Any, message: str = TRAINING_MODE) -> None:
    for module in filter(is_module, jax.tree.leaves(tree, is_leaf=is_module)):
        for _, layer in sys.modules["flax.nnx"].iter_graph(module):
            drops = _is_instance(layer, "Dropout") and not layer.deterministic and layer.rate > 0
            if drops or (_is_instance(layer, "BatchNorm") and not layer.use_running_average):
                raise ValueError(message)


def trainable(tree: Any) -> Any:
    """Which leaves to train: the floating-point arrays, but of nnx's variables only each `Param`."""

    def marked(node: Any) -> Any:
        wanted = _is_instance(node, "Param") or not _is_variable(node)
        return jax.tree.map(lambda leaf: wanted and eqx.is_inexact_array(leaf), node)

    return jax.tree.map(marked, tree, is_leaf=_is_variable)


def refuse_shared_parameters(tree: Any) -> None:
    """As a pytree, a module that is held at two places is two modules, and only the one in use would be trained."""
    parameters = [id(node) for node in jax.tree.leaves(tree, is_leaf=_is_variable) if _is_instance(node, "Param")]
    if len(set(parameters)) < len(parameters):
        raise ValueError(
            "params holds one nnx module at two places, which tune would train apart. Hold it once, and write "
            "Regularizer(self.network) where you solve; or train with nnx.Optimizer."
        )
