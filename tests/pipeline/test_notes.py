"""`explain` and `summary` say what each replaced part does, and what they say is so."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.scipy.stats import norm
from reference import (
    KEY_ONLY,
    UNIT_NORMAL,
    assert_follows,
    conjugate,
    shifted,
    under_unit_normal,
)
from scipy import special, stats

import r2omc
from r2omc._pipeline import notes
from r2omc._posterior.diagnostics import from_notes

LABELS = "distance", "summary", "mask", "optimizer", "regions", "proposal", "weighter"
NO_EFFECT, REMEDY = "does not shape the posterior", "To make it count"
SHAPES = "and so shapes the posterior"


class Cauchy(r2omc.AbstractDistance):
    def __call__(self, simulated, observed):
        return jnp.log1p((simulated - observed) ** 2).sum()


class UnitNoise(r2omc.AbstractLikelihoodWeighter):
    def log_likelihood(self, problem, regions, position, key):
        return norm.logpdf(problem.observed, problem.model.constrain(position)).sum()


class Delegating(r2omc.AbstractProposal):
    def __call__(self, problem, regions, weighter, key):
        return r2omc.RegionMixture()(problem, regions, weighter, key)


def pipeline(**parts):
    return r2omc.R2OMC(shifted, UNIT_NORMAL, **parts)


def said(text):
    """The notes in a summary or an explanation, by part."""
    rows = re.findall(r"^(\w+):?\s+(.*(?:\n .*)*)", text, re.MULTILINE)
    return {label: note for label, note in rows if label in LABELS}


def test_a_default_pipeline_has_no_notes():
    assert said(KEY_ONLY(1.0).summary()) == {}
    for default in (
        pipeline(effective_draws=5000),
        pipeline(mask=r2omc.DependenceMask()),
    ):
        assert default.explain() == KEY_ONLY.explain()
    assert len(KEY_ONLY.explain().splitlines()) == 2


@pytest.mark.parametrize(
    ("count", "reason"), [(1, "since ε → 0"), (3, "comes from a likelihood")]
)
def test_a_distance_without_effect_is_said_to_have_none(count, reason, tmp_path):
    robust = pipeline(distance=Cauchy())
    posterior = robust(np.ones(count))
    assert_follows(posterior, conjugate(count))
    ((label, note),) = said(posterior.summary()).items()
    assert label == "distance" and note.startswith("Cauchy only guides the search")
    assert NO_EFFECT in note and reason in note and REMEDY in note
    assert note.splitlines()[0] in robust.explain()
    posterior.save(tmp_path / "posterior.npz")
    assert r2omc.load(tmp_path / "posterior.npz").summary() == posterior.summary()
    assert said(posterior.with_prior(UNIT_NORMAL).summary()) == {label: note}


def test_notes_leave_the_structure_of_a_posterior_alone():
    plain, robust = KEY_ONLY(1.0), pipeline(distance=Cauchy())(np.ones(1))
    assert jax.tree.structure(plain) == jax.tree.structure(robust)


def test_each_of_a_batch_is_told_of_its_own_route():
    def infer(tolerance):
        builder = r2omc.JacobianEllipsoid(tolerance=r2omc.Tolerance(tolerance))
        return pipeline(region_builder=builder, num_seeds=2048)(1.0)

    batch = jax.jit(jax.vmap(infer))(jnp.array([1e-4, 1.0]))
    first, refined = (jax.tree.map(lambda x, i=i: x[i], batch) for i in (0, 1))
    assert [x.diagnostics.path for x in (first, refined)] == ["regions", "tempering"]
    assert "Matches outside its regions" in said(first.summary())["regions"]
    assert NO_EFFECT in said(refined.summary())["regions"]
    assert_follows(refined, conjugate(1))


def test_the_papers_distance_counts_only_at_a_finite_tolerance():
    def infer(tolerance):
        options = {"tolerance": jnp.array(tolerance), "keep_fraction": 1.0}
        return r2omc.R2OMC.paper(shifted, UNIT_NORMAL, distance=Cauchy(), **options)(
            1.0
        )

    narrow, wide = infer(1e-3), infer(np.log1p(4.0))
    assert_follows(narrow, conjugate(1))
    assert "barely shapes" in said(narrow.summary())["distance"]
    # The matches are those within 2, which widens the likelihood.
    theta = np.linspace(-5, 5, 1001)
    mass = stats.norm.pdf(theta) * (
        stats.norm.cdf(3 - theta) - stats.norm.cdf(-1 - theta)
    )
    assert wide.mean() == pytest.approx(np.average(theta, weights=mass), abs=0.05)
    assert SHAPES in said(wide.summary())["distance"]
    assert set(said(wide.summary())) == set(LABELS) - {"summary"}


def test_a_soft_count_lets_a_distance_resist_an_outlying_observation():
    data = np.array([0.1, -0.3, 0.4, -0.2, 0.0, 12.0])
    parts = {"distance": Cauchy(), "weighter": r2omc.SoftCount(temperature=1.0)}
    sizes = {"num_seeds": 500, "num_draws": 2048, "keep_fraction": 1.0}
    posterior = r2omc.R2OMC.paper(
        shifted, UNIT_NORMAL, tolerance=2.0, **parts, **sizes
    )(data)
    # exp(-d) is a Cauchy density, and that of its sum with normal noise is Voigt's.
    truth = under_unit_normal(lambda t: np.log(special.voigt_profile(data - t, 1, 1)))
    assert_follows(posterior, truth)
    assert SHAPES in said(posterior.summary())["distance"]


def test_nothing_is_claimed_of_a_users_likelihood():
    found = said(pipeline(distance=Cauchy(), weighter=UnitNoise())(1.0).summary())
    assert "only as far as UnitNoise makes use of the distance" in found["distance"]
    assert found["weighter"] == "UnitNoise supplies the likelihood."


FINITE = {"region_builder": r2omc.Hyperbox(), "proposal": r2omc.RegionMixture()}


@pytest.mark.parametrize(
    ("parts", "label", "true", "false"),
    [
        ({"weighter": r2omc.KernelDensity()}, "distance", NO_EFFECT, "first pass"),
        ({"weighter": r2omc.LearnedDensity()}, "distance", NO_EFFECT, "first pass"),
        ({"weighter": r2omc.NoiseInversion()}, "distance", NO_EFFECT, "first pass"),
        ({"weighter": r2omc.OwnRegion()}, "distance", "ε → 0", "likelihood"),
        ({"weighter": r2omc.AcceptanceCount()}, "distance", SHAPES, NO_EFFECT),
        (FINITE | {"weighter": r2omc.SoftCount()}, "distance", SHAPES, "barely"),
        (FINITE | {"weighter": r2omc.RegionCount()}, "regions", "stand in", "never"),
        ({"proposal": r2omc.KeptOptima()}, "distance", "where they miss", "ε"),
        (
            {"proposal": r2omc.KeptOptima(), "weighter": r2omc.RegionCount()},
            *("weighter", "is not used", "weights the draws"),
        ),
        (
            {"proposal": Delegating(), "weighter": r2omc.RegionCount()},
            *("weighter", "only where Delegating calls it", "weights the draws"),
        ),
    ],
)
def test_explain_without_the_derived_likelihood(parts, label, true, false):
    text = pipeline(distance=Cauchy(), **parts).explain()
    assert text.startswith("This pipeline does not ask for the likelihood")
    assert true in said(text)[label] and false not in said(text)[label]


def test_explain_gives_each_route_and_one_remedy():
    text = pipeline(distance=Cauchy()).explain()
    assert text.startswith(KEY_ONLY.explain())
    first, refined, remedy = map(str.strip, said(text)["distance"].splitlines())
    assert first.startswith("If the first pass stands, Cauchy") and "ε → 0" in first
    assert refined.startswith("If the pipeline refines, Cauchy")
    assert remedy.startswith(REMEDY)


def test_a_summary_is_a_part_of_its_own():
    class Sorting(r2omc.ScaledEuclidean):
        def summarise(self, output):
            return jnp.sort(output[None])

    given = pipeline(distance=r2omc.ScaledEuclidean(summary=jnp.exp)).explain()
    assert list(said(given)) == ["summary"]
    assert list(said(pipeline(distance=Sorting()).explain())) == ["distance", "summary"]


def test_explain_tells_of_a_refusal_and_of_what_gaps_cost():
    def sorted_noise(theta, key):
        return jnp.sort(theta + jr.normal(key, (3,)))

    def walk(theta, key):
        def step(state, key):
            return (theta * jnp.tanh(state) + jr.normal(key),) * 2

        return jax.lax.scan(step, jnp.zeros(()), jr.split(key, 3))[1]

    strict = r2omc.R2OMC(sorted_noise, UNIT_NORMAL, weighter=r2omc.TracedLikelihood())
    assert "a call is refused" in strict.explain()
    with pytest.raises(r2omc.ModelError, match="cannot be read"):
        eqx.filter_eval_shape(strict, jnp.ones(3))
    masked = r2omc.R2OMC(walk, UNIT_NORMAL, mask=r2omc.FixedMask([1, 0, 1]))
    assert (
        "an output, the likelihood is exact, by a particle filter" in masked.explain()
    )
    assert "filter" not in r2omc.R2OMC(walk, UNIT_NORMAL, distance=Cauchy()).explain()


@pytest.mark.parametrize("weighter", [r2omc.AutoWeighter, UnitNoise])
def test_the_longest_notes_are_kept_whole(weighter):
    def renamed(kind, **fields):
        return type("N" * 200, (kind,), {})(**fields)

    replaced = pipeline(
        distance=renamed(Cauchy, summary=jnp.exp),
        mask=renamed(r2omc.NoMask),
        optimizer=renamed(r2omc.LevenbergMarquardt),
        region_builder=renamed(r2omc.Hyperbox),
        proposal=r2omc.TemperedProposal(min_ess=9),
        weighter=renamed(weighter),
    )
    for row in notes.note_table(replaced, "o" * 400).reshape(4, -1):
        assert list(from_notes(jnp.asarray(row))) == ["obstacle", *LABELS]
        assert row[-1] == 0
