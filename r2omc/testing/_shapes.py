"""Hold a user's component to the annotated shapes, with jaxtyping and beartype.

A check runs on a stand-in, of a subclass whose methods are wrapped. Each call must fit the
method's own annotations. Its result must also fit those of the abstract method, whose axes
take their sizes from the arguments. The user's class is left as it is.
"""

import contextlib
import dataclasses
import functools
import inspect
import io
import re
import sys
import typing
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from beartype import BeartypeConf, beartype
from beartype.door import is_bearable
from jaxtyping import AbstractArray, TypeCheckError, jaxtyped, print_bindings

from .._backend.component import AbstractComponent, is_built_in
from .._distance import AbstractDistance
from .._types import checks_arguments

_BEARTYPE = beartype(conf=BeartypeConf(is_pep484_tower=True))  # An int is a float.
_MODULES = re.compile(r"(\w+\.)+(?=[A-Z])")  # Before a class's name.
_KEPT = 256  # Subclasses that are reused, so that a repeated check compiles nothing.


def _resolved(hint: Any, names: dict) -> Any:
    """An annotation in a string may hold names that only a static checker imports."""
    try:
        return eval(hint, names) if isinstance(hint, str) else hint
    except NameError:
        return Any


def _is_shaped(hint: Any) -> bool:
    is_array = isinstance(hint, type) and issubclass(hint, AbstractArray)
    return is_array or any(map(_is_shaped, typing.get_args(hint)))


def _converted(value: Any, hint: Any) -> Any:
    """The pipeline takes Python's and NumPy's numbers in place of JAX's."""
    if type(value) is tuple:
        return tuple(_converted(item, hint) for item in value)
    if _is_shaped(hint) and eqx.is_array_like(value):
        return jnp.asarray(value)
    return value.item() if isinstance(value, np.generic) else value


# Marked, because jaxtyping's import hook would give each call a context of its own.
@checks_arguments
def _misfits(name: str, value: Any, hint: Any) -> list[str]:
    """How a value, or a field of one of our types in it, differs from its annotation.

    Whatever fits fixes the sizes of its axes, for the rest of a `jaxtyped` context.
    """
    if not (is_bearable(value, hint) or is_bearable(_converted(value, hint), hint)):
        found, wanted = (eqx.tree_pformat(x, width=200) for x in (value, hint))
        return [f"{name} is {found}, but must be {_MODULES.sub('', wanted)}."]
    parts = value if type(value) is tuple else (value,)
    ours = [x for x in parts if isinstance(x, eqx.Module) and is_built_in(type(x))]
    return [fault for part in ours for fault in _field_misfits(part)]


@checks_arguments
def _field_misfits(module: eqx.Module) -> list[str]:
    faults, cls = [], type(module)
    names = getattr(sys.modules.get(cls.__module__), "__dict__", {})
    for field in dataclasses.fields(module):
        hint, name = _resolved(field.type, names), f"{cls.__name__}.{field.name}"
        # A field of an abstract type may hold a batch, which has one more axis.
        is_nested = dataclasses.is_dataclass(hint) and not inspect.isabstract(hint)
        if _is_shaped(hint) or (is_nested and is_built_in(cls)):
            faults += _misfits(name, getattr(module, field.name), hint)
    return faults


def _require_shapes(name: str, find_misfits: Callable[[], list[str]]) -> None:
    with jaxtyped("context"):  # pyright: ignore[reportGeneralTypeIssues]
        if faults := find_misfits():
            with contextlib.redirect_stdout(sizes := io.StringIO()):
                print_bindings()
            lines = [f"Broken law: {name} has the annotated shapes.", *faults]
            raise AssertionError("\n".join([*lines, sizes.getvalue()]).strip())


def _is_function(value: object) -> bool:
    """Whether it is a function, perhaps under decorators such as `jit`."""
    if isinstance(value, staticmethod) or not callable(value):
        return False
    return inspect.isfunction(inspect.unwrap(value)) and not inspect.ismethod(value)


def _with_own_annotations(fn: Callable) -> Callable:
    def call(*arguments: Any, **keywords: Any) -> Any:
        return fn(*arguments, **keywords)

    inner = inspect.unwrap(fn)
    signature, names = inspect.signature(inner), inner.__globals__
    call.__module__, call.__qualname__ = inner.__module__, inner.__qualname__
    call.__signature__ = signature.replace(  # pyright: ignore[reportFunctionMemberAccess]
        parameters=[
            parameter.replace(annotation=_resolved(parameter.annotation, names))
            for parameter in signature.parameters.values()
        ],
        return_annotation=_resolved(signature.return_annotation, names),
    )
    return jaxtyped(call, typechecker=_BEARTYPE)


def _checked_function(fn: Callable, abstract: Callable | None = None) -> Callable:
    typed = _with_own_annotations(fn)
    hints = typing.get_type_hints(abstract) if abstract else {}
    names = list(inspect.signature(abstract).parameters) if abstract else []

    @functools.wraps(typed)
    def run(*arguments: Any, **keywords: Any) -> Any:
        try:
            result = typed(*arguments, **keywords)
        except TypeCheckError as error:
            law = f"{typed.__qualname__} keeps to its own annotations"
            raise AssertionError(f"Broken law: {law}.\n{error}") from None
        if "return" not in hints:
            return result

        @checks_arguments
        def find_misfits() -> list[str]:
            given = dict(zip(names, arguments, strict=False)) | keywords
            for name, value in given.items():
                _misfits(name, value, hints.get(name, Any))
            return _misfits("Its result", result, hints["return"])

        _require_shapes(typed.__qualname__, find_misfits)
        # It may be another component, such as a region or a retuned weighter.
        if type(result) is tuple:
            return tuple(map(_checked_part, result))
        return _checked_part(result)

    return run


@functools.lru_cache(_KEPT)
def _checked_class(cls: type) -> type:
    ours, theirs = {}, {}
    for base in reversed(cls.__mro__):
        for name, member in vars(base).items():
            theirs.pop(name, None)
            if _is_function(member) and (name == "__call__" or name[:2] != "__"):
                (ours if is_built_in(base) else theirs).setdefault(name, member)
    fields = {field.name for field in dataclasses.fields(cls)}
    methods = {
        name: _checked_function(method, ours.get(name))
        for name, method in theirs.items()
        if name not in fields
    }
    marks = {"__module__": cls.__module__, "_is_stand_in": True}
    return type(cls)(cls.__name__, (cls,), methods | marks)


def _checked_part(part: Any) -> Any:
    is_component = isinstance(part, AbstractComponent | AbstractDistance)
    return checked(part) if is_component else part


def checked(part: Any) -> Any:
    """A stand-in for a user's module or function. Anything else comes back as it is."""
    if is_built_in(cls := type(part)) or hasattr(cls, "_is_stand_in"):
        return part
    if _is_function(part):
        return _checked_function(part)
    if not isinstance(part, eqx.Module):
        return part
    _require_shapes(cls.__name__, lambda: _field_misfits(part))
    stand_in = object.__new__(_checked_class(cls))
    vars(stand_in).update(vars(part))
    return stand_in
