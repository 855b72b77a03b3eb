"""A traced call takes the likelihood of a plain one, whether or not outputs are left out."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from reference import UNIT_NORMAL, assert_follows, under_unit_normal
from scipy import stats

import r2omc

POINTS = np.array([[1.0, 0.5], [0.3, 1.0]])
SERIES = np.array([1.5, -1.0, 2.5])
ALL, GAP = np.array([True, True, True]), np.array([True, False, True])


class Manhattan(r2omc.AbstractDistance):
    weights: jax.Array | tuple | float = 1.0

    def __call__(self, simulated, observed):
        return (jnp.asarray(self.weights) * jnp.abs(simulated - observed)).sum()


class KeepAll(r2omc.AbstractMask):
    def __call__(self, pilot, key):
        return pilot.responds() | True


def ranged(theta, key):
    """Its likelihood can be read only if neither output is left out."""
    range_key, bearing_key = jr.split(key)
    radius = jnp.exp(theta + 0.3 * jr.normal(range_key))
    bearing = jr.uniform(bearing_key, minval=-3.0, maxval=3.0)
    return jnp.array([radius * jnp.cos(bearing), radius * jnp.sin(bearing)])


def given_points():
    radii = np.log(np.hypot(*POINTS.T))
    return under_unit_normal(lambda t: stats.norm.logpdf(radii, t, 0.3))


def recursion(theta, key):
    """In closed form, and by a Kalman filter if a value is left out."""

    def step(state, key):
        state = theta + 0.8 * state + jr.normal(key)
        return state, state

    return jax.lax.scan(step, jnp.zeros(()), jr.split(key, 3))[1]


def given_series(keep, series=SERIES):
    """The posterior's mean and standard deviation."""
    lags = np.subtract.outer(np.arange(3), np.arange(3))
    noise = np.tril(0.8**lags)[keep]
    slope = noise.sum(axis=1)
    gain = np.linalg.solve(noise @ noise.T, slope)
    return gain @ series[keep] / (1 + gain @ slope), (1 + gain @ slope) ** -0.5


def assert_takes_the_plain_route(traced, keep):
    assert_follows(traced, stats.norm(*given_series(keep)))
    route = "closed form" if keep.all() else "normal marginal"
    assert (traced.diagnostics.likelihood, traced.diagnostics.exact) == (route, True)


def test_a_scalar_distance_keeps_the_closed_form_under_jit(capsys):
    pipeline = r2omc.R2OMC(ranged, UNIT_NORMAL, distance=Manhattan())
    posterior = eqx.filter_jit(pipeline)(POINTS)
    assert_follows(posterior, given_points())
    facts = posterior.diagnostics
    assert (facts.likelihood, facts.obstacle) == ("closed form", "")
    assert capsys.readouterr().err == ""


def test_a_scalar_distance_that_reads_all_needs_no_second_case():
    # This weighter refuses a likelihood that cannot be read, as that with gaps cannot.
    parts = {"distance": Manhattan(), "weighter": r2omc.TracedLikelihood()}
    traced = eqx.filter_eval_shape(r2omc.R2OMC(ranged, UNIT_NORMAL, **parts), POINTS)
    assert traced.diagnostics.obstacle == ""
    parts["distance"] = Manhattan((1.0, 0.0))
    with pytest.raises(r2omc.ModelError, match="cannot be read"):
        eqx.filter_eval_shape(r2omc.R2OMC(ranged, UNIT_NORMAL, **parts), POINTS)


def test_a_scalar_distance_does_not_count_a_distractor_as_missing():
    def distracted(theta, key):
        key, other = jr.split(key)
        return recursion(theta, key), jr.normal(other)

    pipeline = r2omc.R2OMC(distracted, UNIT_NORMAL, distance=Manhattan())
    assert_takes_the_plain_route(pipeline((SERIES, 0.3)), ALL)


@pytest.mark.parametrize(
    "parts",
    [
        lambda keep: {"mask": r2omc.FixedMask(keep)},
        lambda keep: {"distance": Manhattan(keep.astype(float))},
    ],
    ids=["mask", "distance"],
)
def test_each_of_a_batch_takes_its_own_route(parts):
    def infer(keep):
        return r2omc.R2OMC(recursion, UNIT_NORMAL, **parts(keep))(SERIES)

    batch = jax.jit(jax.vmap(infer))(np.stack([ALL, GAP]))
    for index, keep in enumerate([ALL, GAP]):
        posterior = jax.tree.map(lambda x, index=index: x[index], batch)
        assert_takes_the_plain_route(posterior, keep)
        assert posterior.mask.tolist() == keep.tolist()


@pytest.mark.slow
def test_missing_values_choose_the_route_and_its_derivative():
    pipeline = r2omc.R2OMC(recursion, UNIT_NORMAL, allow_missing=True)

    def mean(series):
        posterior = pipeline(series)
        return posterior.mean(), posterior

    slope = jax.jit(jax.grad(mean, has_aux=True))
    for keep in (ALL, GAP):
        found, posterior = slope(np.where(keep, SERIES, np.nan))
        assert_takes_the_plain_route(posterior, keep)
        expected = [given_series(keep, unit)[0] for unit in np.eye(3)]
        np.testing.assert_allclose(found, expected, atol=0.03)


def test_a_mask_of_ones_own_leaves_the_likelihood_readable(capsys):
    pipeline = r2omc.R2OMC(ranged, UNIT_NORMAL, mask=KeepAll())
    assert eqx.filter_eval_shape(pipeline, POINTS).diagnostics.obstacle == ""
    assert capsys.readouterr().err == ""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::r2omc.InferenceWarning")
def test_a_gap_that_has_no_likelihood_is_learned_and_named():
    @jax.jit
    def infer(keep):
        options = {"mask": r2omc.FixedMask(keep), "max_simulations": 60_000}
        return r2omc.R2OMC(ranged, UNIT_NORMAL, **options)(POINTS)

    whole = infer(np.array([True, True]))
    assert_follows(whole, given_points())
    assert whole.diagnostics.exact and "obstacle" not in whole.summary()

    def first_alone(theta):
        cosines = np.cos(np.linspace(0, 3, 600))
        cosines = cosines[cosines > 0]
        radii = POINTS[:, :1] / cosines
        density = stats.lognorm.pdf(radii, 0.3, scale=np.exp(theta)[..., None])
        return np.log((density / cosines).sum(axis=-1))

    half = infer(np.array([True, False]))
    assert_follows(half, under_unit_normal(first_alone), limit=0.1)
    assert half.diagnostics.likelihood == "learned density"
    assert "\nobstacle    " in half.summary()
