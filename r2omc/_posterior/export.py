"""A posterior as text, and as ArviZ data."""

from typing import Any

import jax
import jax.random as jr
import numpy as np
from jaxtyping import PyTree

from .._errors import import_extra
from .._problem.model import flatten

_ROWS = 40  # The table of a larger posterior is cut short.
_QUANTILES = (0.05, 0.5, 0.95)


def leaf_names(tree: PyTree, root: str = "theta") -> list[str]:
    """A name for each array, such as `rate` or `groups.mean`."""
    names = []
    for path, _ in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        numbered = not path or isinstance(path[0], jax.tree_util.SequenceKey)
        names.append(".".join(filter(None, [root, name])) if numbered else name)
    return names


def element_names(tree: PyTree, root: str = "theta") -> list[str]:
    """A name for each element of one draw, such as `rate` or `theta[0]`."""
    return [
        name + (str(list(index)) if index else "")
        for name, leaf in zip(
            leaf_names(tree, root), jax.tree.leaves(tree), strict=True
        )
        for index in np.ndindex(np.shape(leaf))
    ]


def _number(value: Any, spread: Any) -> str:
    """Enough digits to resolve the spread, however large the offset."""
    extra = np.log10(abs(value) / spread) if spread > 0 and abs(value) > spread else 0
    return f"{value:.{min(3 + int(extra), 12)}g}"


def _how(posterior: Any) -> list[str]:
    facts, mask = posterior.diagnostics, np.asarray(flatten(posterior.mask))
    method = facts.path + (f" with {facts.likelihood}" if facts.refined else "")
    counts = [
        (facts.optimisations_converged, facts.optimisations, "optimisations"),
        (facts.inversions_converged, facts.inversions, "inversions"),
    ]
    converged = ", ".join(
        f"{int(part):,} of {int(whole):,} {name}"
        for part, whole, name in counts
        if whole
    )
    return [
        f"method      {method} ({'exact' if facts.exact else 'approximate'})",
        f"ESS         {float(posterior.ess):,.0f} of {len(posterior.log_weights):,} particles",
        f"evidence    log p(y) = {float(posterior.log_evidence):.2f}",
        f"outputs     {mask.sum():,} of {mask.size:,} used",
        f"converged   {converged}",
        f"simulator   {int(facts.simulator_evaluations):,} evaluations",
        *(f"warning     {message}" for message in facts.warnings),
    ]


def as_table(posterior: Any) -> str:
    mean = posterior.mean()
    quantiles = jax.vmap(flatten)(posterior.quantile(np.array(_QUANTILES)))
    values = np.vstack([flatten(mean), flatten(posterior.std()), quantiles]).T
    rows = [["", "mean", "sd", *(f"{q:.0%}" for q in _QUANTILES)]]
    for name, row in zip(element_names(mean)[:_ROWS], values, strict=False):
        rows.append([name, *(_number(value, row[1]) for value in row)])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)])
        for name, *cells in rows
    ]
    if len(values) > _ROWS:
        lines.append(f"... and {len(values) - _ROWS:,} more")
    return "\n".join([*lines, "", *_how(posterior)])


def as_arviz(posterior: Any, key: Any, count: int | None) -> Any:
    arviz = import_extra("arviz", "arviz")
    count = max(int(posterior.ess), 1) if count is None else count
    draws = posterior.sample(jr.key(0) if key is None else key, count)
    pairs = zip(leaf_names(draws), jax.tree.leaves(draws), strict=True)
    variables = {name: np.asarray(leaf)[None] for name, leaf in pairs}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=variables)
    return arviz.from_dict({"posterior": variables})
