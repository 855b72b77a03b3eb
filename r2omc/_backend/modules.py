"""A quick copy of a module, and a short description of one."""

from typing import Any, TypeVar

import equinox as eqx
import wadler_lindig as wl

Module = TypeVar("Module", bound=eqx.Module)


def with_fields(module: Module, **fields: object) -> Module:
    """`eqx.tree_at` on direct fields, in a small part of its time."""
    changed = object.__new__(type(module))  # Equinox never lets go of a `copy.copy`.
    vars(changed).update(vars(module), **fields)
    return changed


def shown_as(name: str, fields: dict[str, object], **options: Any) -> wl.AbstractDoc:
    """`name(field=value, ...)`, for `__pdoc__`, which Equinox asks in place of `repr`."""
    docs, indent = wl.named_objs(fields.items(), **options), options["indent"]
    return wl.bracketed(wl.TextDoc(f"{name}("), docs, wl.comma, wl.TextDoc(")"), indent)
