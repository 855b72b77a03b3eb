"""Name the leaves of another library's distribution after its arguments."""

import inspect
from collections.abc import Iterable, Iterator

import jax
from jax.tree_util import GetAttrKey
from jaxtyping import PyTree


@jax.tree_util.register_pytree_with_keys_class
class NamedLeaves(list):
    """A list whose items are also attributes, and have those names in PyTree paths."""

    def __init__(self, names: tuple[str, ...], values: Iterable):
        super().__init__(values)
        self._names = names

    def __getattr__(self, name: str) -> PyTree:
        if name not in vars(self).get("_names", ()):
            raise AttributeError(name)
        return self[self._names.index(name)]

    def tree_flatten_with_keys(self) -> tuple[list, tuple[str, ...]]:
        return list(zip(map(GetAttrKey, self._names), self, strict=True)), self._names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Iterable) -> "NamedLeaves":
        return cls(names, values)


def _argument_paths(node: PyTree, path: tuple[str, ...]) -> Iterator[tuple[int, tuple]]:
    """The identity and the path of each leaf that is reached through arguments alone."""
    if type(node) is object:
        yield id(node), path
    elif isinstance(node, list | tuple):
        for index, item in enumerate(node):
            yield from _argument_paths(item, (*path, str(index)))
    elif not jax.tree_util.all_leaves([node]) and hasattr(node, "__dict__"):
        held = {name.lstrip("_"): value for name, value in vars(node).items()}
        arguments = inspect.signature(type(node).__init__).parameters
        given = [name for name in arguments if jax.tree.leaves(held.get(name))]
        # Of two alternatives, such as a covariance and its factor, one was computed.
        optional = [name for name in given if arguments[name].default is None]
        if sum(type(held[name]) is object for name in optional) < 2:
            for name in given:
                yield from _argument_paths(held[name], (*path, name))


def flatten_by_name(distribution: PyTree) -> tuple[list, PyTree]:
    """`jax.tree.flatten`, with names if every leaf is an argument of a constructor.

    A distribution may also keep copies of its arguments, or values computed from them.
    Replacing or differentiating the argument alone would then be wrong.
    """
    leaves, structure = jax.tree.flatten(distribution)
    marks = [object() for _ in leaves]
    found = dict(_argument_paths(structure.unflatten(marks), ()))
    if len(found) < len(marks):
        return leaves, structure
    paths = [found[id(mark)] for mark in marks]
    ends = [path[-1] for path in paths]
    names = tuple(p[-1] if ends.count(p[-1]) == 1 else "_".join(p) for p in paths)
    return NamedLeaves(names, leaves), structure
