"""Keys for components that were written outside the library.

Our own generator compiles quickly, but `jax.random.poisson` takes only JAX's. So a method
that a user wrote gets the same key data as a key of JAX's kind, whoever calls it.
"""

import functools
from collections.abc import Callable
from typing import Literal

import equinox as eqx

from .keys import as_threefry, is_our_key

# What a posterior's weights rest on, for the notes in `explain` and `summary`.
Basis = Literal["likelihood", "roots", "matches", "kernel", "regions", "optima", "own"]


def is_built_in(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == "r2omc"


def _given_threefry(method: Callable) -> Callable:
    def convert(value: object) -> object:
        return as_threefry(value) if is_our_key(value) else value  # pyright: ignore[reportArgumentType]

    @functools.wraps(method)
    def run(self: eqx.Module, *arguments: object, **keywords: object) -> object:
        return method.__get__(self, type(self))(*map(convert, arguments), **keywords)

    return run


class AbstractComponent(eqx.Module):
    """The base of the classes whose methods are handed a `key`."""

    def __init_subclass__(cls, **options: object):
        super().__init_subclass__(**options)
        if is_built_in(cls):
            return
        names = {
            name
            for base in filter(is_built_in, cls.__mro__)
            for name, method in vars(base).items()
            if "key" in getattr(method, "__annotations__", ())
        }
        for name in names:
            owner = next(base for base in cls.__mro__ if name in vars(base))
            # A parent component has seen to its own methods, but a mixin has not.
            is_new = owner is cls or not issubclass(owner, AbstractComponent)
            if is_new and hasattr(method := vars(owner)[name], "__get__"):
                setattr(cls, name, _given_threefry(method))
