"""Say what each part that is not the default does to the posterior.

That depends on the outcome of a call, which a trace learns only when it runs. So the notes
on every outcome go into the program as bytes, and it keeps those that apply.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt8

from .._backend.component import Basis, is_built_in
from .._backend.modules import with_fields
from .._distance import AbstractLeastSquaresDistance, ScaledEuclidean
from .._gradients.attach import Solved
from .._mask import DependenceMask
from .._optimizer.levenberg_marquardt import LevenbergMarquardt
from .._posterior.diagnostics import as_notes
from .._proposal.tempered import SMALL_TOLERANCE, TemperedProposal
from .._region.builders import JacobianEllipsoid
from .._status import Path
from .._types import Text
from .._weighter.automatic import AutoWeighter
from .memory import sized_proposal
from .parts import AbstractPipeline

# By whether the call refined, and whether ε was small.
Table = UInt8[np.ndarray | Array, "2 2 bytes"]
_NAME_LENGTH = 40  # So that the notes on all the parts fit in their array.

# Each note follows the part's name. A second line says how to make the part count.
_FINITE = (
    "\nTo make it count, match within a finite tolerance: "
    "r2omc.R2OMC.paper(simulator, prior, distance=..., tolerance=...)."
)
_HEDGE = " It shapes the posterior only as far as {own} makes use of "
_DISTANCE: dict[Basis, str] = {
    "likelihood": "only guides the search for starting points. It does not shape the "
    "posterior, which comes from a likelihood.{unread}" + _FINITE,
    "roots": "only guides the search for exact matches. It does not shape the posterior, "
    "since ε → 0.{unread}" + _FINITE,
    "matches": "measures the misfit that ε allows, and so shapes the posterior.",
    "kernel": "scores each draw against the kept seeds, and so shapes the posterior.",
    "regions": "shapes the posterior only through the optima and their regions.",
    "optima": "places the optima, which are the draws. It shapes the posterior only where "
    "they miss the data.{unread}",
    "own": "guides the search for the optima." + _HEDGE + "the distance or the optima.",
}
_SMALL = (
    "barely shapes the posterior, unless it all but ignores an output: ε is under 1% of "
    "the distance between two runs." + _FINITE
)
_BUILDER: dict[Basis, str] = {
    "likelihood": "only gives the starting points. It does not shape the posterior, which "
    "comes from a likelihood.\nTo make it count, pass proposal=r2omc.RegionMixture() and "
    "weighter=r2omc.AcceptanceCount().",
    "roots": "only picks the seeds. Its regions shrink to their optima, since ε → 0.",
    "regions": "picks the seeds and ε. Its regions stand in for the simulator in the "
    "weights, and so shape the posterior.",
    "optima": "only picks the optima to keep. Its regions are not used.",
    "own": "picks the seeds and ε, and builds the regions." + _HEDGE + "them.",
}
_DRAWN_FROM = "picks the seeds and ε. Matches outside its regions are never drawn."
_STARTED_FROM = "picks the seeds and ε. Its regions only give the starting points."
_OPTIMIZER: dict[Basis, str] = {
    "likelihood": "only finds starting points. It does not shape the posterior, unless it "
    "misses a mode.",
    "own": "finds the optima." + _HEDGE + "them.",
}
_ROUTES = {False: "If the first pass stands, ", True: "If the pipeline refines, "}
_SIZES = {False: "At a finite tolerance, ", True: "If ε turns out small, "}


def _name(part: object) -> str:
    return type(part).__name__[:_NAME_LENGTH]


def _replaced(pipeline: AbstractPipeline) -> list[str]:
    """The parts that are not the default."""
    distance = pipeline.distance
    usual = with_fields(pipeline, proposal=TemperedProposal())
    pairs = {
        "distance": (with_fields(distance, summary=None), ScaledEuclidean()),
        "summary": (distance.summary, None),
        "mask": (pipeline.mask, DependenceMask()),
        "optimizer": (pipeline.optimizer, LevenbergMarquardt()),
        "regions": (pipeline.region_builder, JacobianEllipsoid()),
        "proposal": (pipeline.proposal, sized_proposal(usual)),
        "weighter": (pipeline.weighter, AutoWeighter()),
    }
    if distance._summarises_itself:
        pairs["summary"] = distance, None
    # No default has a leaf, so no value need be read.
    structure = jax.tree.structure
    return [name for name, (a, b) in pairs.items() if structure(a) != structure(b)]


def _basis(pipeline: AbstractPipeline, refined: bool, small: bool) -> tuple[Basis, str]:
    """What the weights rest on, and the name of the user's part if it decides that."""
    proposal, weighter = pipeline.proposal, pipeline.weighter
    for part in proposal, weighter:
        if not is_built_in(type(part)):  # Nothing is assumed of a user's own.
            return "own", _name(part)
        if part._basis == "optima":
            return "optima", ""
    if refined:
        return "likelihood" if weighter._derives else weighter._basis, ""
    in_the_limit = small and proposal._refines and pipeline.region_builder.vanishing
    return "roots" if in_the_limit else weighter._basis, ""


def _notes(pipeline: AbstractPipeline, refined: bool, small: bool) -> dict[str, str]:
    """A note on each replaced part, for one outcome."""
    basis, own = _basis(pipeline, refined, small)
    barely = small and basis in ("matches", "regions")
    given = _HEDGE + "that choice." if own else " The posterior is given those alone."
    weights = "supplies the likelihood." if refined else "weights the draws."
    if basis == "optima":
        weights = "is not used, since the optima have equal weights."
    elif own == _name(pipeline.proposal):
        weights = "acts only where {own} calls it."
    notes = {
        "distance": (pipeline.distance, _SMALL if barely else _DISTANCE[basis]),
        "summary": (
            pipeline.distance,
            "has a summary, which replaces the outputs. The posterior is given it alone.",
        ),
        "mask": (pipeline.mask, "chooses the outputs to match." + given),
        "optimizer": (
            pipeline.optimizer,
            _OPTIMIZER.get(basis, "finds the optima, on which the posterior rests."),
        ),
        "regions": (
            pipeline.region_builder,
            _BUILDER.get(basis, _STARTED_FROM if refined else _DRAWN_FROM),
        ),
        "proposal": (
            pipeline.proposal,
            "samples the prior times the likelihood."
            if refined
            else "makes the draws, and does not refine them.",
        ),
        "weighter": (pipeline.weighter, weights),
    }
    reads_all = isinstance(pipeline.distance, AbstractLeastSquaresDistance)
    unread = "" if reads_all else " Any output that it never reads is left out, though."
    return {
        label: f"{_name(notes[label][0])} {notes[label][1].format(own=own, unread=unread)}"
        for label in _replaced(pipeline)
    }


def note_table(pipeline: AbstractPipeline, obstacle: str) -> Table:
    """The notes on every outcome, after an obstacle that the diagnostics cannot hold."""
    first = {"obstacle": obstacle} if obstacle else {}
    both = False, True
    return np.array(
        [[as_notes(first | _notes(pipeline, x, y)) for y in both] for x in both]
    )


def applicable(table: Table, solved: Solved) -> Text:
    """The notes on the outcome of this call."""
    report, noise = solved.population.report, solved.problem.noise_distance
    refined = report.path != Path.REGIONS.value
    small = report.exact | (solved.regions.tolerance <= SMALL_TOLERANCE * noise)
    return jnp.asarray(table)[refined.astype(int), small.astype(int)]


def _outcomes(pipeline: AbstractPipeline) -> list[tuple[bool, bool]]:
    """Each pair of whether it refines and whether ε is small, that a call may end in."""
    weighter = pipeline.weighter
    may_have_likelihood = weighter._has_likelihood or not is_built_in(type(weighter))
    if not (pipeline.proposal._refines and may_have_likelihood):
        return [(False, False), (False, True)]
    return [(False, True)] * weighter._weighs_by_region + [(True, False), (True, True)]


def explain_parts(pipeline: AbstractPipeline) -> list[str]:
    """The notes on each outcome that a call may have, with its condition."""
    found = {outcome: _notes(pipeline, *outcome) for outcome in _outcomes(pipeline)}
    by_route, lines = len({refined for refined, _ in found}) > 1, []
    for label in _replaced(pipeline):
        conditions = {
            notes[label]: _ROUTES[refined] if by_route else _SIZES[small]
            for (refined, small), notes in found.items()
        }
        texts = [(when * (len(conditions) > 1) + x) for x, when in conditions.items()]
        # A remedy that several share is given once, after the last.
        rows = [row for text in texts for row in text.split("\n")]
        lines += [f"{label}:", *reversed(dict.fromkeys(f"  {x}" for x in rows[::-1]))]
    return lines
