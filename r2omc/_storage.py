"""Save a posterior to one `.npz` file, and open it again.

The file holds plain arrays and a JSON header, and no pickle. The header gives the format
version and says how the arrays nest.
"""

import collections
import dataclasses
import json
import os
import uuid
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ._backend.execution import gather
from ._errors import DataError, InferenceWarning
from ._posterior.density import Domain
from ._posterior.diagnostics import Diagnostics
from ._posterior.posterior import Posterior, Record

_FORMAT, _VERSION = "r2omc.posterior", 2
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    ValueError,
    TypeError,
    IndexError,
    AttributeError,
    NotImplementedError,
    RuntimeError,
)


def _describe(node: PyTree, name: str, arrays: dict[str, Any]) -> Any:
    """JSON for a PyTree. Its leaves go into `arrays`."""
    if node is None:
        return None
    if isinstance(node, jax.Array | np.ndarray):
        arrays[name] = node
        return {"array": name}
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    keys = [path[0] for path, _ in children]
    items = [
        _describe(child, f"{name}.{i}", arrays) for i, (_, child) in enumerate(children)
    ]
    if all(isinstance(key, jax.tree_util.DictKey) for key in keys) and isinstance(
        node, dict
    ):
        labels = [key.key for key in keys]
        if not all(isinstance(label, str | int) for label in labels):
            raise DataError(
                f"Only text and integer keys can be saved, but found {labels}."
            )
        return {
            "dict": items,
            "keys": labels,
            "ordered": type(node) is collections.OrderedDict,
        }
    if keys and all(isinstance(key, jax.tree_util.GetAttrKey) for key in keys):
        return {
            "fields": items,
            "keys": [key.name for key in keys],
            "name": type(node).__name__,
        }
    return {"list" if isinstance(node, list) else "tuple": items}


def _rebuild(node: Any, arrays: dict[str, Any]) -> PyTree:
    if node is None:
        return None
    if "array" in node:
        return arrays[node["array"]]
    kind = next(kind for kind in ("dict", "fields", "list", "tuple") if kind in node)
    items = [_rebuild(item, arrays) for item in node[kind]]
    if kind == "dict":
        mapping = collections.OrderedDict if node["ordered"] else dict
        return mapping(zip(node["keys"], items, strict=True))
    if (
        kind == "fields"
    ):  # The user's own class is not imported, and its names are kept.
        return collections.namedtuple(node["name"], node["keys"], rename=True)(*items)
    return items if kind == "list" else tuple(items)


def _fields(prefix: str, module: Any) -> dict[str, Any]:
    return {
        f"{prefix}.{f.name}": getattr(module, f.name)
        for f in dataclasses.fields(module)
        if f.name != "obstacle"
    }


def _from_fields(prefix: str, cls: type, arrays: dict[str, Any]) -> Any:
    return cls(
        **{
            f.name: arrays[f"{prefix}.{f.name}"]
            for f in dataclasses.fields(cls)
            if f.name != "obstacle"
        }
    )


def save(posterior: Posterior, path: str | os.PathLike) -> None:
    domain = posterior._domain
    arrays = {
        "log_weights": posterior.log_weights,
        "ess": posterior.ess,
        "log_evidence": posterior.log_evidence,
        "log_prior": posterior._log_prior,
        "domain.low": domain.low,
        "domain.high": domain.high,
        **_fields("diagnostics", posterior.diagnostics),
        **_fields("record", posterior._record),
    }
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "particles": _describe(posterior.particles, "particles", arrays),
        "mask": _describe(posterior.mask, "mask", arrays),
        "kinds": domain.kinds,
        "obstacle": posterior.diagnostics.obstacle,
    }
    arrays = gather(arrays)
    path = Path(path)
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            np.savez_compressed(file, header=json.dumps(header), **arrays)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise DataError(
            f"Cannot write {path}: {error.strerror}. Give a file name in a folder that "
            "exists and is writable."
        ) from None
    finally:
        if temporary.exists():
            temporary.unlink()


def _read(path: str | os.PathLike) -> Posterior:
    with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as file:
        header = json.loads(str(file["header"]))
        if header["format"] != _FORMAT:
            raise KeyError("format")
        if header["version"] > _VERSION:
            raise DataError(
                f"{path} has format version {header['version']}, from a newer r2omc. This "
                f"release reads up to version {_VERSION}: upgrade r2omc."
            )
        stored = {name: file[name] for name in file.files if name != "header"}
    arrays = {name: jnp.asarray(array) for name, array in stored.items()}
    if arrays["log_weights"].dtype != stored["log_weights"].dtype:
        warnings.warn(
            f"{path} holds double precision, which is rounded to single. Set "
            "jax_enable_x64 before loading it to keep every digit.",
            InferenceWarning,
            stacklevel=3,
        )
    particles = _rebuild(header["particles"], arrays)
    leaves = jax.tree.leaves(particles)
    if {leaf.shape[:1] for leaf in leaves} != {arrays["log_weights"].shape}:
        raise ValueError("the particles and the weights differ in length")
    shapes = tuple(leaf.shape[1:] for leaf in leaves)
    return Posterior(
        particles=particles,
        log_weights=arrays["log_weights"],
        ess=arrays["ess"],
        mask=_rebuild(header["mask"], arrays),
        log_evidence=arrays["log_evidence"],
        diagnostics=dataclasses.replace(
            _from_fields("diagnostics", Diagnostics, arrays),
            obstacle=header.get("obstacle", ""),
        ),
        _log_prior=arrays["log_prior"],
        _domain=Domain(
            arrays["domain.low"], arrays["domain.high"], shapes, tuple(header["kinds"])
        ),
        _record=_from_fields("record", Record, arrays),
    )


def load(path: str | os.PathLike) -> Posterior:
    """Open a file written by `Posterior.save`. The simulator and the prior are not needed."""
    try:
        return _read(path)
    except DataError:
        raise
    except OSError as error:
        raise DataError(
            f"Cannot read {path}: {error.strerror}. Check the path."
        ) from None
    except (*_DAMAGE, StopIteration):
        raise DataError(
            f"{path} is damaged, or is not a saved r2omc posterior. Restore it from a "
            "copy, or run the inference again."
        ) from None
