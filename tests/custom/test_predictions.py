"""What a prediction from a user's model keeps, and what it draws afresh."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import bayesnp as bnp
from tests.helpers import QUICK

RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(2, 100))
TREATED = (RNG.random(100) < 0.5).astype(int)


def study(treated=None, y=None):
    share = numpyro.sample("share", dist.Beta(1, 1))
    treated = numpyro.sample("treated", dist.Bernoulli(share).expand([100]), obs=treated)
    mean = numpyro.sample("effect", dist.Normal(0, 5)) * treated
    numpyro.deterministic("error", numpyro.sample("y", dist.Normal(mean, 1), obs=y) - mean)


@pytest.mark.thorough
def test_an_observed_site_that_feeds_another_keeps_its_value():
    y = 2 * TREATED + NOISE
    fit = bnp.sample(study, TREATED, y, **QUICK)
    ones, zeros = (fit.posterior_predictive(np.full(100, k), y) for k in (1, 0))
    assert (ones["treated"] == 1).all()
    effect = float(fit.idata.posterior["effect"].mean())
    assert float((ones["y"] - zeros["y"]).mean()) == pytest.approx(effect, abs=0.03)
    assert float(ones["error"].std("draw").mean()) == pytest.approx(1, abs=0.05)
    means = fit.posterior_predictive()["y"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, effect * TREATED, atol=0.35)
    assert 0.3 < fit.posterior_predictive(y=None)["treated"].mean() < 0.7


def two_lines(x, y=None, num_terms=100):
    numpyro.deterministic("kept", numpyro.sample("terms", dist.Normal().expand([num_terms])))
    labels = numpyro.sample("labels", dist.Bernoulli(0.5).expand([len(x)]))
    numpyro.sample("y", dist.Normal(x + jnp.array([-3.0, 3.0])[labels], 0.3), obs=y)


@pytest.mark.thorough
def test_new_rows_get_new_labels_whatever_their_number():
    fit = bnp.sample(two_lines, X, X + 6 * TREATED - 3 + 0.3 * NOISE, **QUICK)

    def spread(*args):
        return float(fit.posterior_predictive(*args)["y"].std(("chain", "draw")).mean())

    assert [spread(X + 1), spread(X[:99])] == pytest.approx([3.01, 3.01], abs=0.05)
    assert [spread(), spread(X.copy())] == pytest.approx([0.3, 0.3], abs=0.02)
    # This site has as many entries as there are rows, by chance.
    kept = fit.posterior_predictive(X + 1)["kept"]
    np.testing.assert_array_equal(kept, fit.idata.posterior["terms"])
