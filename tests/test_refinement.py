"""Many observations, any number of outputs, and hundreds of parameters."""

import distrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jax.scipy.special import ndtr
from reference import (
    KEY_ONLY,
    OPEN_NOISE,
    UNIT_NORMAL,
    Grid,
    assert_follows,
    shifted_by_noise,
)
from scipy import stats

import r2omc
from r2omc._likelihood import kernel_survey
from r2omc._pipeline import algorithm
from r2omc._sampling import smc
from r2omc._status import Doubt

DATA = np.array([0.3, 1.9, 1.0])


def open_noise(fn, shape, prior=UNIT_NORMAL, **options):
    return r2omc.R2OMC(r2omc.NoiseSimulator(fn, shape), prior, **options)


def under_unit_normal(log_likelihood):
    return Grid(
        lambda t: stats.norm.logpdf(t) + log_likelihood(t[:, None]).sum(1), -5, 5
    )


@pytest.mark.parametrize(
    ("pipeline", "likelihood", "exact"),
    [(OPEN_NOISE, "noise inversion", True), (KEY_ONLY, "kernel density", False)],
)
def test_repeated_observations_in_any_order(pipeline, likelihood, exact):
    truth = under_unit_normal(lambda t: stats.norm.logpdf(DATA, t))
    for data in (DATA, DATA[::-1]):
        posterior = pipeline(data)
        assert_follows(posterior, truth)
        assert posterior.log_evidence == pytest.approx(truth.log_total, abs=0.12)
    facts = posterior.diagnostics
    assert (facts.path, facts.likelihood, bool(facts.exact)) == (
        "tempering",
        likelihood,
        exact,
    )
    assert facts.inversions_converged == facts.inversions
    assert (facts.inversions > 0) == exact
    assert facts.simulator_evaluations > 10_000


def test_a_short_first_pass_is_refined():
    with pytest.warns(r2omc.InferenceWarning, match="barely"):
        posterior = OPEN_NOISE(9.0)
    assert posterior.diagnostics.path == "tempering"
    assert_follows(posterior, stats.norm(4.5, 0.5**0.5))


def test_the_ess_is_honest():
    runs = [OPEN_NOISE(DATA, key=jr.key(seed)) for seed in range(40)]
    scores = [(run.mean() - 0.8) / 0.5 * np.sqrt(run.ess) for run in runs]
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_separate_modes_keep_their_weights():
    data = np.random.default_rng(0).normal(1.0, 0.1, 20)
    posterior = open_noise(
        lambda t, u, k: t**2 + 0.1 * u, (), distrax.Normal(0.5, 1.0)
    )(data)
    truth = Grid(
        lambda t: (
            stats.norm.logpdf(t, 0.5)
            + stats.norm.logpdf(data, t[:, None] ** 2, 0.1).sum(1)
        ),
        -1.2,
        1.2,
    )
    assert_follows(posterior, truth, limit=0.04)


def test_heavy_tailed_nonlinear_noise():
    data = np.array([0.2, 1.1, -40.0, 0.7, 300.0, 0.9])
    posterior = open_noise(lambda t, u, k: t + jnp.tan(jnp.pi * (ndtr(u) - 0.5)), ())(
        data
    )
    assert_follows(posterior, under_unit_normal(lambda t: stats.cauchy.logpdf(data, t)))


def test_bounded_noise():
    posterior = open_noise(lambda t, u, k: t + 2 * ndtr(u), ())(DATA)
    assert_follows(posterior, stats.truncnorm(-0.1, 0.3))
    assert posterior.diagnostics.inversions_converged < posterior.diagnostics.inversions


def test_noise_that_passes_through_a_recursion():
    def simulate(theta, noise, key):
        def step(x, u):
            x = theta * jnp.sin(x) + (0.3 + 0.2 * jnp.tanh(x) ** 2) * u
            return x, x

        return jax.lax.scan(step, 0.5, noise)[1]

    data = np.asarray(simulate(1.2, jr.normal(jr.key(0), (20,)), None))
    before = np.append(0.5, data[:-1])
    truth = under_unit_normal(
        lambda t: stats.norm.logpdf(
            data, t * np.sin(before), 0.3 + 0.2 * np.tanh(before) ** 2
        )
    )
    posterior = open_noise(simulate, 20)(data)
    assert_follows(posterior, truth)
    assert posterior.log_evidence == pytest.approx(truth.log_total, abs=0.15)


def test_noise_that_passes_through_a_chaotic_recursion():
    def simulate(theta, noise, key):
        def step(x, u):
            return (x + theta - jnp.exp(x) + 0.3 * u,) * 2

        return jax.lax.scan(step, 0.0, noise)[1]

    data = np.asarray(simulate(3.5, jr.normal(jr.key(0), (24,)), None))
    before = np.append(0, data[:-1])
    growth = np.mean(data - before + np.exp(before))
    proposal = r2omc.TemperedProposal(512)
    posterior = open_noise(simulate, 24, distrax.Uniform(2.0, 4.0), proposal=proposal)(
        data
    )
    assert_follows(posterior, stats.norm(growth, 0.3 / 24**0.5), limit=0.08)


def test_surplus_noise_discrete_choices_failures_and_a_distractor():
    def simulate(theta, noise, key):
        wide, fails = jr.bernoulli(key, jnp.array([0.3, 0.5]))
        value = theta + jnp.where(wide, 2.0, 0.5) * (0.6 * noise[0] + 0.8 * noise[1])
        return jnp.array([jnp.where(fails & (theta > 1), jnp.nan, value), noise[2]])

    def log_likelihood(t):
        density = 0.3 * stats.norm.pdf(DATA, t, 2) + 0.7 * stats.norm.pdf(DATA, t, 0.5)
        return np.log(density) - np.log(2) * (t > 1)

    posterior = open_noise(simulate, 3)(np.stack([DATA, [5.0, -5.0, 0.0]], axis=1))
    truth = under_unit_normal(log_likelihood)
    assert posterior.mask.tolist() == [True, False]
    assert posterior.diagnostics.exact
    assert_follows(posterior, truth)
    assert posterior.log_evidence == pytest.approx(truth.log_total, abs=0.15)


def test_hundreds_of_outputs_with_noise_of_their_own_in_any_order():
    def simulate(theta, noise, key):
        return theta + 3 * (noise[0, ::-1] + noise[1])

    data = np.random.default_rng(1).normal(1, 18**0.5, 300)
    truth = under_unit_normal(lambda t: stats.norm.logpdf(data, t, 18**0.5))
    assert_follows(open_noise(simulate, (2, 300))(data), truth)


def test_the_deterministic_part_is_outside_the_newton_loop():
    def simulate(theta, noise, key):
        return jax.lax.lgamma(theta**2 + 1) + jnp.sinh(noise)

    def depths(jaxpr, name, depth=0):
        for equation in jaxpr.eqns:
            if equation.primitive.name == name:
                yield depth
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from depths(
                    inner, name, depth + (equation.primitive.name == "while")
                )

    jaxpr = jax.make_jaxpr(open_noise(simulate, ()))(DATA).jaxpr
    assert max(depths(jaxpr, "lgamma")) < max(depths(jaxpr, "sinh"))


def test_key_only_with_skewed_noise_uses_a_kernel():
    def simulate(theta, key):
        flip, noise = jr.uniform(key), jr.normal(jr.fold_in(key, 1))
        return theta + jnp.where(flip < 0.3, 3.0, 0.0) + 0.5 * noise

    data = np.asarray(jax.vmap(simulate, (None, 0))(0.5, jr.split(jr.key(2), 20)))
    proposal = r2omc.TemperedProposal(512)
    posterior = r2omc.R2OMC(simulate, UNIT_NORMAL, proposal=proposal)(data)
    truth = under_unit_normal(
        lambda t: np.log(
            0.7 * stats.norm.pdf(data, t, 0.5) + 0.3 * stats.norm.pdf(data, t + 3, 0.5)
        )
    )
    assert posterior.diagnostics.bandwidth < 0.5
    assert_follows(posterior, truth, limit=0.1)


@pytest.mark.parametrize("spread", [0.0, 1e-7, 1e-6, 1e-2])
def test_rounding_does_not_make_independent_outputs_look_correlated(spread):
    means = jnp.linspace(1.1, 1.9, 12)[:, None]
    values = means + spread * jr.normal(jr.key(0), (12, 2304))
    runs = kernel_survey._standardise(values, jnp.ones(2304, bool))[0]
    assert np.abs(np.triu(runs @ runs.T / 2304, 1)).max() < 4 / np.sqrt(2304)


def test_too_few_simulations_are_doubted_with_the_remedy():
    weighter = r2omc.KernelDensity(bandwidth=1.0, num_simulations=128)
    with pytest.warns(r2omc.InferenceWarning, match=r"NoiseSimulator\(simulate"):
        eqx.tree_at(lambda p: p.weighter, KEY_ONLY, weighter)(np.linspace(-1, 1, 12))


def test_hundreds_of_parameters_by_gradient_moves():
    data = np.random.default_rng(0).normal(0.5, 0.5, 300)
    pipeline = open_noise(
        lambda t, u, k: t + 0.2 * u, 300, distrax.Uniform(jnp.zeros(300), 1.0)
    )
    posterior = pipeline(data.clip(-0.3, 1.3))
    centre = data.clip(-0.3, 1.3)
    truth = stats.truncnorm(-centre / 0.2, (1 - centre) / 0.2, centre, 0.2)
    assert posterior.diagnostics.path == "hamiltonian"
    assert np.abs((posterior.mean() - truth.mean()) / truth.std()).max() < 0.2
    assert np.mean(posterior.std() / truth.std()) == pytest.approx(1, abs=0.03)
    assert np.isnan(posterior.log_evidence)


class Noisy(r2omc.AbstractLikelihoodWeighter):
    """An unbiased estimate of a flat likelihood, so noisy that lucky particles stick."""

    def log_likelihood(self, problem, regions, position, key):
        return 3 * jr.normal(jr.fold_in(key, position[0].view(jnp.uint32))) - 4.5


def test_particles_that_stay_stuck_get_one_more_stage_and_a_low_ess(monkeypatch):
    def run(max_stages):
        proposal = r2omc.TemperedProposal(num_particles=256, max_stages=max_stages)
        pipeline = open_noise(shifted_by_noise, (), weighter=Noisy(), proposal=proposal)
        with pytest.warns(r2omc.InferenceWarning, match="effective sample size"):
            runs = [pipeline(DATA, key=jr.key(seed)) for seed in range(15)]
        return np.array([each.diagnostics.stages for each in runs])

    retried = run(100)  # Whether particles stick is a matter of luck, but most runs do.
    monkeypatch.setattr(smc, "_STUCK", np.inf)
    assert np.median(retried - run(99)) == 1


@pytest.mark.parametrize(("max_draws", "draws"), [(None, 40), (100, 100)])
def test_costly_draws_of_a_latent_path_are_bounded_and_reported(max_draws, draws):
    def returns(theta, noise, key):
        return jnp.exp(theta + noise[0] + jnp.roll(noise[0], 1)) * noise[1]

    pipeline, key = open_noise(returns, (2, 20)), jr.key(0)
    data = returns(0.0, np.random.default_rng(0).normal(size=(2, 20)), None)

    @eqx.filter_jit
    def last_report(words):
        model = algorithm.prepare(pipeline, words)
        problem = algorithm.pose(pipeline, model, data[None], words)
        weighter = r2omc.NoiseInversion(max_draws=max_draws).likelihood(problem, key)

        def review(weighter, round):
            return weighter.review(problem, jnp.zeros((8, 1)), round, key)[::2]

        return jax.tree.map(
            lambda x: x[-1], jax.lax.scan(review, weighter, jnp.arange(3))[1]
        )

    report = last_report(jr.key_data(key))
    assert report.simulations == draws
    assert report.doubts & Doubt.NOISY_LIKELIHOOD
    assert not report.exact


def test_tempering_that_stalls_fails():
    pipeline = open_noise(
        shifted_by_noise, (), proposal=r2omc.TemperedProposal(max_stages=1)
    )
    with pytest.raises(r2omc.InferenceError, match="stalled"):
        pipeline(np.linspace(-2, 2, 500)).mean()


class NeverMoves(r2omc.AbstractOptimizer):
    def minimise(self, objective, start, rough):
        return objective.solution(start, converged=False, evaluations=1)


def test_own_components_take_effect_on_this_path():
    pipeline = open_noise(
        lambda t, u, k: t + u,
        2,
        mask=r2omc.FixedMask([True, False]),
        optimizer=NeverMoves(),
        region_builder=r2omc.AxisAlignedBox(
            tolerance=r2omc.Tolerance(keep_fraction=0.25)
        ),
    )
    posterior = pipeline(np.stack([DATA, DATA - 9], axis=1))
    assert_follows(posterior, stats.norm(0.8, 0.5))
    assert posterior.diagnostics.optimisations_converged == 0
    assert posterior.diagnostics.seeds_kept == pytest.approx(64, abs=2)
