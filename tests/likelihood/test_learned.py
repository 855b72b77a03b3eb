"""The learned likelihood, on simulators whose own cannot be read."""

import logging
import types

import distrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from reference import Grid, assert_follows
from scipy import stats

import r2omc
from r2omc import Doubt
from r2omc._backend.execution import Execution
from r2omc._backend.options import quick_jit
from r2omc._likelihood.ratio import estimator, held_out, pacing, training
from r2omc._likelihood.ratio.budget import Budget
from r2omc._likelihood.ratio.features import (
    ObservedColumns,
    OutputFeatures,
    PositionFeatures,
)
from r2omc._likelihood.ratio.pool import Pool
from r2omc._likelihood.ratio.schedule import RoundSchedule

BOUND, PRIOR = 110_000, distrax.Uniform(-4.0, 4.0)


def survivor(theta, key):
    """The greatest of three normals about |θ|, rounded, and a count. θ < 0 may fail."""
    normal_key, uniform_key = jr.split(key)
    greatest = (jnp.abs(theta) + 0.5 * jr.normal(normal_key, (3,))).max()
    uniform = jr.uniform(uniform_key, (5,))
    outputs = jnp.round(greatest, 2), (uniform[1:] < jnp.abs(theta) / 4).sum()
    return jnp.where((theta < 0) & (uniform[0] < 0.2), jnp.nan, jnp.stack(outputs))


def truth(rows):
    def log_joint(theta):
        total, law = -np.log(8), stats.norm(np.abs(theta), 0.5)
        for greatest, count in rows:
            if not np.isnan(greatest):
                total += np.log(3) + law.logpdf(greatest) + 2 * law.logcdf(greatest)
            if not np.isnan(count):
                total += stats.binom.logpmf(count, 4, np.abs(theta) / 4)
            if not np.isnan([greatest, count]).all():
                total += np.log(np.where(theta < 0, 0.8, 1))
        return total

    return Grid(log_joint, -4, 4)


DATA = np.array([[2.3, 2], [2.9, np.nan], [np.nan, 1], [2.1, 3], [np.nan, np.nan]])
WITHOUT_COUNTS = DATA * [1, np.nan]


@pytest.fixture(scope="module")
def infer():
    """One program for every run: the posterior, and if asked its evidence's gradient."""
    mesh = jax.make_mesh((1,), ("devices",))
    options = {"allow_missing": True, "max_simulations": BOUND, "mesh": mesh}
    pipeline = r2omc.R2OMC(survivor, PRIOR, weighter=r2omc.LearnedDensity(), **options)

    def evidence(data):
        posterior = pipeline(data)
        return posterior.log_evidence, posterior

    def run(data, wanted):
        _, back, posterior = jax.vjp(evidence, data, has_aux=True)
        return posterior, jax.lax.cond(wanted, lambda: back(1.0)[0], lambda: 0 * data)

    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("XLA_FLAGS")  # Training is too slow without optimisation.
        return quick_jit(run, hot=True, plain_sums=True)


def test_two_modes_with_counts_failures_and_gaps(infer):
    with pytest.warns(r2omc.InferenceWarning, match="derivative is NaN"):
        posterior, gradient = jax.block_until_ready(infer(DATA, True))
    assert np.isnan(gradient[0, 0])
    assert_follows(posterior, truth(DATA), limit=0.07)
    facts = posterior.diagnostics
    assert facts.likelihood == "learned density" and not facts.exact
    assert facts.simulator_evaluations <= BOUND and not facts.warnings
    assert np.isnan(posterior.log_evidence)  # No kernel suits so small a count.


def test_rounded_outputs_have_an_evidence_and_its_gradient(infer):
    posterior, gradient = infer(WITHOUT_COUNTS, True)
    assert abs(posterior.log_evidence - truth(WITHOUT_COUNTS).log_total) < 0.15
    for row in (0, 1, 3):
        step = np.zeros(DATA.shape)
        step[row, 0] = 0.01
        up, down = (truth(WITHOUT_COUNTS + each).log_total for each in (step, -step))
        assert abs(gradient[row, 0] - (up - down) / 0.02) < 0.4


def test_data_unlike_any_simulation_are_doubted(infer):
    clashing = DATA.copy()
    clashing[:2, 0] = -0.5, 5.5
    posterior, _ = infer(clashing, False)
    assert Doubt.MISSPECIFIED in Doubt(int(posterior.diagnostics.doubts))


def test_a_bound_that_is_too_small_is_refused():
    pipeline = r2omc.R2OMC(survivor, PRIOR, max_simulations=10_000)
    with pytest.raises(r2omc.SettingError, match="max_simulations=10,000 is too few"):
        eqx.filter_eval_shape(pipeline, jnp.ones((3, 2)))


def test_a_batch_gives_notice_once_and_holds_no_callback(capsys):
    pipeline = r2omc.R2OMC(survivor, PRIOR)
    means = jax.vmap(lambda data: pipeline(data).mean())
    program = jax.make_jaxpr(means)(jnp.ones((2, 3, 2)))
    assert capsys.readouterr().err.count("will take about") == 1
    assert "callback" not in str(program)


def test_a_bias_is_corrected_and_chance_is_not():
    random = np.random.default_rng(0)
    positions = random.normal(size=(512, 1))
    outputs = np.vstack([positions + random.normal(size=(512, 1)), [0]])
    correct = jax.jit(held_out._correction)
    for bias, tolerance in ((0.0, 0.01), (0.5, 0.1)):
        scores = bias * positions.T - 0.5 * (outputs - positions.T) ** 2
        assert abs(correct(np.ones(512, bool), scores, positions) + bias) < tolerance


def test_the_gradient_by_hand_is_the_cross_entropy_s():
    def loss(networks, outputs, positions):
        statistics = networks.statistics(outputs)[:, None]
        scores = estimator.total_scores(statistics, networks.parameters(positions))
        return -jnp.trace(jax.nn.log_softmax(scores, axis=1))

    @jax.jit
    def both(*batch):
        networks = estimator.RatioEstimator.new(batch, jr.key(0))
        return jax.grad(loss)(networks, *batch), estimator.loss_gradient(
            networks, *batch
        )

    automatic, by_hand = both(*np.random.default_rng(0).normal(size=(2, 16, 3)))
    for a, b in zip(jax.tree.leaves(automatic), jax.tree.leaves(by_hand), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-3)


def medians(scale):
    """The default pipeline for the median of three normals about each of two parameters."""

    def simulate(theta, key):
        return jnp.sort(theta[:, None] + scale * jr.normal(key, (2, 3)), axis=1)[:, 1]

    prior = distrax.Normal(jnp.zeros(2), 2.0)
    return r2omc.R2OMC(simulate, prior, max_simulations=150_000)


@pytest.mark.slow
def test_the_default_route_learns_and_a_second_model_shares_its_steps(
    optimised, caplog
):
    data = np.array([[0.5, -1.0], [0.9, -0.6], [0.2, -1.3]])
    for scale in (0.5, 0.6):
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            posterior = medians(scale)(data)
        assert posterior.diagnostics.likelihood == "learned density"
        log_evidence = 0
        for index, column in enumerate(data.T):

            def log_joint(theta, column=column, scale=scale):
                normal = stats.norm(theta[:, None], scale)
                each = (
                    normal.logpdf(column) + normal.logcdf(column) + normal.logsf(column)
                )
                return stats.norm.logpdf(theta, 0, 2) + (np.log(6) + each).sum(axis=1)

            exact = Grid(log_joint, -4, 4)
            assert_follows(posterior, exact, lambda x, index=index: x[:, index])
            log_evidence += exact.log_total
        assert abs(posterior.log_evidence - log_evidence) < 0.2
    compiled = " ".join(x for x in caplog.messages if x.startswith("Compiling"))
    assert "jit(simulate)" in compiled
    for shared in ("_descend", "_add_sums", "_judge", "fit", "log_constant"):
        assert f"jit({shared})" not in compiled


@pytest.mark.parametrize(
    ("steps", "left", "affordable"),
    [(1200, 0.125, False), (1200, 0.5, True), (4800, 0.5, False), (4800, 1.0, True)],
)
def test_a_round_too_short_to_show_an_error_is_not_taken(steps, left, affordable):
    """It would leave the posterior where it was, right or wrong, and pass the check."""
    rows, no = 2**17, jnp.array(False)
    budget = Budget(int(rows * (1 + left)), 1024, 1024, 2 * rows, 128, 1024, 0)
    last = RoundSchedule(*jnp.array([rows // 2, rows, steps]), no, ~no, no)
    following = last.following(budget, jnp.int32(rows), no, jnp.array(0.5), 1)
    assert following.affordable == affordable
    assert following.check_due != affordable


def test_the_newton_step_for_the_bias_does_not_extrapolate_wildly():
    """Nearly collinear hidden units can cancel at the simulations, and not beyond them."""
    random, rows = np.random.default_rng(0), 1024
    positions = jnp.asarray(random.normal(size=(rows, 1)))
    runs = positions + 3 * random.normal(size=(rows, 1))
    data = ObservedColumns(runs[:2], jnp.ones(1, bool), jnp.ones((2, 1), bool), False)

    @jax.jit
    def change(key):
        outputs = OutputFeatures.of(runs, data.used(0, rows), data)
        features, budget = PositionFeatures.of(positions), Budget(*[rows] * 7)
        pool = Pool(positions, runs, runs[:2], budget)
        batches = training.Batches(pool, jnp.int32(rows), data, outputs, features)
        before = estimator.RatioEstimator.new(batches(jnp.int32(0)), key)
        after = training.refine_bias(before, batches, pacing.Pacer(Execution(), ""))
        far = features(jnp.linspace(-12, 12, 25)[:, None])
        return jnp.ptp(after.parameters(far) - before.parameters(far))

    # Without a prior on the step, the greatest change is in the thousands.
    assert max(change(jr.key(seed)) for seed in range(6)) < 600


@pytest.mark.parametrize(("cost", "longest"), [(0.01, 100), (5.0, 1)])
def test_a_long_loop_is_cut_into_pieces_that_cover_it(cost, longest, monkeypatch):
    clock, spans = types.SimpleNamespace(now=0.0), []
    clock.perf_counter = lambda: clock.now
    monkeypatch.setattr(pacing, "time", clock)

    def piece(low, high, state):
        clock.now += cost * int(high - low)
        spans.append(range(low, high))
        return state

    pacing.Pacer(Execution(), "").loop(piece, jnp.int32(7), jnp.int32(300), None)
    assert [index for span in spans for index in span] == list(range(7, 300))
    assert max(map(len, spans)) == pytest.approx(longest, rel=0.02)
