"""The grouped mixtures, beyond test_contract.py, whose compiled cases the fits reuse."""

import io
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesnp as bnp
from bayesnp import cli
from bayesnp.kernels.clusters import franchise
from bayesnp.models.distributions.sticks import LogDirichlet
from tests.cases import SHORT, Case, fitted, quietly

HIERARCHICAL, NESTED = Case("hierarchical-dp-mixture"), Case("nested-dp-mixture")
both = pytest.mark.parametrize("case", [HIERARCHICAL, NESTED], ids=lambda case: case.name)
one_in_ci = pytest.mark.parametrize(
    "case", [HIERARCHICAL, pytest.param(NESTED, marks=pytest.mark.slow)], ids=lambda case: case.name
)
Z, GROUP = HIERARCHICAL.data().values()


@cache
def apart(case):
    """Wards 3 and 7 are about 0, and ward 100 about 20,000."""
    far = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 2)), columns=Z.columns)
    far["dose"] += 20_000 * (GROUP == 100)
    return far, case.fit({"Z": far, "group": GROUP}, num_warmup=300)


@both
def test_a_groups_density_is_its_own_and_a_new_groups_covers_all(case):
    far, fit = apart(case)
    at = far[GROUP == 100]
    same, other, new = (fit.log_density(at, group).mean() for group in (100, 7, None))
    assert same > new > other
    np.testing.assert_allclose(
        np.log(fit.density(far, GROUP)["mean"]), fit.log_density(far, GROUP), atol=1e-3
    )
    assert not set(fit.partition()[GROUP == 100]) & set(fit.partition()[GROUP != 100])
    is_far = fit.posterior_predictive().sel(feature="dose").mean(["chain", "draw"]) > 10_000
    np.testing.assert_array_equal(is_far, GROUP == 100)


def test_groups_are_clustered_in_the_users_labels():
    fit = apart(NESTED)[1]
    assert fit.group_partition().to_dict() == {3: 0, 7: 0, 100: 1}
    assert fit.group_coclustering().loc[100].tolist() == [0, 0, 1]
    assert fit.group_cluster_counts().idxmax() == 2


@both
@pytest.mark.parametrize("group", [100, None])
def test_a_density_integrates_to_one(case, group):
    axes = [column.mean() + column.std() * np.linspace(-8, 8, 80) for _, column in Z.items()]
    grid = pd.MultiIndex.from_product(axes, names=Z.columns).to_frame()
    cell = np.prod([axis[1] - axis[0] for axis in axes])
    assert np.exp(fitted(case).log_density(grid, group)).sum() * cell == pytest.approx(1, abs=0.01)


def test_a_new_label_warns_once_and_gets_the_shared_density():
    fit, sites = fitted(HIERARCHICAL), fitted(HIERARCHICAL)._recorded
    with pytest.warns(bnp.BayesnpWarning, match="'ward' has the new label 55") as caught:
        log_density = fit.log_density(Z, 55)
    assert len(caught) == 1
    units, root = fit._training.units, sites["root"]
    scores = np.einsum("cdkij,cdkj->cdki", root, units.to_model(Z.to_numpy()[0]) - sites["mean"])
    each = stats.norm.pdf(scores).prod(-1) * np.linalg.det(root) / units.scale.prod()
    expected = np.sum(np.exp(sites["log_weights"]) * each, axis=-1).mean()
    assert log_density[0] == pytest.approx(np.log(expected), abs=1e-3)


def test_groups_that_are_left_in_the_table_warn():
    with pytest.warns(bnp.BayesnpWarning, match="column 'ward', but without group="):
        fitted(HIERARCHICAL).log_density(Z.assign(ward=GROUP))


@one_in_ci
def test_a_tiny_concentration_or_similarity_leaves_all_finite(case):
    tiny = type(case.estimator)(concentration_rate=1e5, similarity_rate=1e5)
    with quietly():
        fit = tiny.fit(Z, group=GROUP, **SHORT)
    assert np.isfinite(fit.log_density(Z, GROUP)).all()
    np.testing.assert_allclose(np.exp(fit._recorded["own_log_weights"]).sum(-1), 1, rtol=1e-4)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"group": 0 * GROUP}, "one label only.*DPMixture"),
        ({"group": np.arange(120)}, "a new label in every row"),
        ({"Z": Z.assign(ward=GROUP)}, "own column 'ward'. Drop it"),
        ({"group": "ward"}, "not its name"),
    ],
)
def test_groups_that_cannot_be_meant_are_refused(data, message):
    with pytest.raises(bnp.InputError, match=message):
        HIERARCHICAL.fit({"Z": Z, "group": GROUP} | data)


@one_in_ci
def test_the_command_line_fits_and_predicts_by_group(case, tmp_path, capsys):
    table, out = str(tmp_path / "rows.csv"), str(tmp_path / "fit.nc")
    Z.assign(ward=GROUP).to_csv(table, index=False)
    run = ["--num-chains=2", "--num-warmup=20", "--num-samples=10", "--seed=1"]
    with quietly():
        assert cli.main(["fit", case.name, table, "--group", "ward", "--out", out, *run]) == 0
    capsys.readouterr()
    assert cli.main(["predict", out, table]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))["log_density"]
    np.testing.assert_allclose(printed, fitted(case).log_density(Z, GROUP), rtol=1e-4)


def test_the_queue_counts_the_rows_ahead():
    counts = np.float32([[0, 2, 1], [0, 0, 0], [3, 0, 0]])
    queue = jax.jit(franchise.Queue.of, static_argnums=1)(counts, 7)
    ahead = np.array(queue[:3])[:, np.asarray(queue.present)]
    assert ahead.tolist() == [[1, 1, 2, 0, 0, 0], [0, 1, 0, 0, 1, 2], [0, 1, 2, 0, 1, 2]]


def test_rising_factorials_keep_their_digits_from_any_start():
    starts = np.float32([1e-30, 0.3, 99, 101, 1e4, 1e8])
    expected = np.log(starts.astype(float) + np.arange(7)[:, None]).sum(0)
    np.testing.assert_allclose(jax.jit(franchise.log_rising)(starts, 7.0), expected, atol=2e-4)


def test_the_density_of_log_dirichlet_weights_is_that_of_their_sticks():
    log_prob = jax.jit(LogDirichlet(np.float32([0.5, 2, 3])).log_prob)
    actual = log_prob(np.log(np.float32([0.2, 0.6, 0.2])))
    assert actual == pytest.approx(stats.beta.logpdf([0.2, 0.75], [0.5, 2], [5, 3]).sum(), abs=1e-4)
