"""What holds for every model. Those that compile more are `thorough` or `slow` cases."""

import inspect
import json
import os
import subprocess
import sys
from dataclasses import fields

import jax
import numpy as np
import pandas as pd
import pytest

import bayesnp as bnp
from bayesnp.core.runner import runner_of
from bayesnp.driver.chains import Run
from bayesnp.inputs import roles
from bayesnp.saving import records
from bayesnp.trees.estimator import TreeEstimator
from tests.cases import CASES, Case, fitted, quietly
from tests.helpers import ROOT, assert_same_draws, compilations, stopped_after


def each(wanted=lambda case: True):
    return pytest.mark.parametrize("case", list(filter(wanted, CASES)), ids=lambda case: case.name)


def in_ci(*names):
    """Cases for a test of shared code. CI runs those named, and `make reproduce` the others."""
    marked = [pytest.param(c, marks=[pytest.mark.slow] * (c.name not in names)) for c in CASES]
    return pytest.mark.parametrize("case", marked, ids=lambda case: case.name)


def assert_same_answers(one, other):
    assert one.keys() == other.keys()
    for name, expected in other.items():
        np.testing.assert_array_equal(one[name], expected, err_msg=name)


def assert_finite(fit):
    assert all(np.isfinite(draws).all() for draws in fit.idata.posterior.values())


def in_labels(case, group):
    y = fitted(case).idata[group]["y"]
    return y.copy(data=fitted(case).classes[y]) if case.has_classes else y


def changed(case, change):
    """The case's data, with `change` applied to its table."""
    data = case.data()
    return data | {case.roles[0]: change(data[case.roles[0]])}


@each()
def test_a_seed_repeats_without_compiling_and_chains_differ(case):
    fit, settings = fitted(case), dict(jax.config.values)
    with compilations() as compiled:
        assert_same_draws(case.fit(), fit)
    assert compiled == []
    assert dict(jax.config.values) == settings
    assert any((draws[0] != draws[1]).any() for draws in fit.idata.posterior.values())
    assert_finite(fit)


@pytest.mark.thorough
@in_ci("bart", "multinomial-bart", "dp-mixture", "multiple-elastic-net", "scale-usage")
def test_a_stopped_run_resumes_exactly(case, tmp_path):
    for rounds in 1, 4, 2:
        with stopped_after(rounds), pytest.raises(KeyboardInterrupt):
            case.fit(checkpoint=tmp_path, num_samples=600)
    resumed = case.fit(checkpoint=tmp_path, num_samples=600, seed=None)
    with quietly():
        assert_same_draws(resumed, fitted(case).extend(590))


@pytest.mark.thorough
@in_ci("bart", "dp-mixture", "quantile-effects", "scale-usage")
def test_saved_runs_combine_into_the_whole(case, tmp_path):
    case.fit(num_chains=1, first_chain=1).save(tmp_path / "second.nc")
    with quietly():
        bnp.combine([tmp_path / "second.nc", case.fit(num_chains=1)]).save(tmp_path / "both.nc")
        whole = bnp.load(tmp_path / "both.nc")
        assert_same_answers(case.answers(whole), case.answers(fitted(case)))
        assert_same_draws(whole.extend(5), fitted(case).extend(5))


@pytest.mark.thorough
@in_ci("bart", "count-bart", "dp-mixture", "indian-buffet", "multiple-elastic-net", "scale-usage")
def test_each_variable_can_be_kept_alone(case):
    posterior = fitted(case).idata.posterior
    estimator, training = fitted(case).estimator, fitted(case)._training
    kept = {}  # names that drop the same sites share a fit
    for name, draws in posterior.items():
        if (dropped := runner_of(estimator, training).dropped_sites((name,))) not in kept:
            kept[dropped] = case.fit(keep=name).idata.posterior
        np.testing.assert_array_equal(kept[dropped][name], draws)
    lean = case.fit(keep=[])
    assert len(lean.summary())
    if lean._recorded.keys() < fitted(case)._recorded.keys():
        with pytest.raises(bnp.InputError, match=r"not kept. Refit with '\w+' in keep"):
            lean.log_likelihood()


@each()
def test_results_read_alike(case):
    fit = fitted(case)
    assert fit.log_likelihood().shape == (2, 10, 120)
    assert np.isfinite(fit.log_likelihood()).all()
    assert list(fit.summary())[:4] == ["mean", "sd", "lower", "upper"]
    assert fit.plot().axes
    assert inspect.signature(case.estimator.fit).parameters.keys() >= {
        spec.name for spec in fields(Run)
    }


@each()
def test_the_fit_is_checked(case):
    table = fitted(case).check_fit()
    assert table["passes"].dtype == bool
    assert table.index.is_unique
    assert len(table) >= 2
    assert table["p_value"].between(0, 1).all()
    assert (table["passes"] == (table["advice"] == "")).all()


@each()
def test_posterior_predictive_draws_are_like_the_observed_data(case):
    fit = fitted(case)
    draws, observed = fit.posterior_predictive(), in_labels(case, "observed_data")
    assert draws.shape == (2, 10, *observed.shape)
    assert draws.equals(in_labels(case, "posterior_predictive"))
    assert draws.equals(fit.posterior_predictive(seed=1))
    assert not draws.equals(fit.posterior_predictive(seed=2))
    if case.has_classes:
        assert (draws == observed).mean() > 1.2 * (observed == observed[0]).mean()
    else:
        assert 0.4 < (draws > observed).mean() + (draws == observed).mean() / 2 < 0.6
        assert 0.7 < draws.std() / observed.std() < 1.4


@pytest.mark.thorough
@in_ci("bart", "binary-bart", "dp-mixture", "scale-usage")
def test_prior_predictive_draws_join_idata(case):
    fit = fitted(case)
    draws = fit.prior_predictive(7)
    assert draws.shape == (1, 7, *fit.idata.observed_data["y"].shape)
    assert draws.equals(in_labels(case, "prior_predictive"))
    assert not draws.equals(fit.prior_predictive(7, seed=2))
    assert fit.idata.prior.data_vars
    for name, prior_draws in fit.idata.prior.data_vars.items():
        assert prior_draws.shape == (1, 7, *fit.idata.posterior[name].shape[2:])
        assert np.isfinite(prior_draws).all()


@each()
def test_predictive_draws_too_large_for_memory_are_refused(case):
    with pytest.raises(bnp.InputError, match=r"predictive draws would need about [\d,]+ GB"):
        fitted(case).prior_predictive(2 * 10**9)


@each(lambda case: hasattr(case.estimator._result_type, "predict_interval"))
def test_the_shortest_interval_is_no_wider_than_the_equal_tailed(case):
    data = {role: value for role, value in case.data().items() if role != "y"}
    equal, shortest = (
        fitted(case).predict_interval(**data, prob=0.5, band=band).diff(axis=1)["upper"]
        for band in ("equal", "hdi")
    )
    assert shortest.mean() < equal.mean()


@each(lambda case: case.predicts)
def test_means_and_intervals_are_those_of_the_draws(case):
    fit, rows = fitted(case), {role: part for role, part in case.data().items() if role != "y"}
    draws = fit.predict_draws(**rows)
    has_class_axis = case.outcome in (roles.Categorical, roles.Ordinal)
    assert draws.dims == ("chain", "draw", "row", *["class"] * has_class_axis)
    means = case.predict(fit, rows["X"])
    means = means[:, 1] if case.outcome is roles.Binary else means
    # A multinomial's probabilities are integrals, which the two methods take at different points.
    error = 0.01 if case.outcome is roles.Categorical else 1e-3
    np.testing.assert_allclose(draws.mean(["chain", "draw"]), means, rtol=1e-4, atol=error)
    bounds = np.quantile(draws, [0.1, 0.9], axis=(0, 1)).reshape(2, -1).T
    np.testing.assert_allclose(fit.predict_interval(**rows, prob=0.8), bounds, rtol=1e-5)
    assert fit.predict_draws(**rows, kind="observation").shape == (2, 10, 120)


@each(lambda case: case.predicts)
def test_the_log_density_of_training_rows_is_their_mean_likelihood(case):
    fit, order = fitted(case), np.random.default_rng(0).permutation(120)
    expected = np.log(np.exp(fit.log_likelihood()).mean(["chain", "draw"]))[order]
    shuffled = {role: part.iloc[order] for role, part in case.data().items()}
    error = 0.02 if case.outcome is roles.Categorical else 1e-3
    np.testing.assert_allclose(fit.log_density(**shuffled), expected, atol=error)


@each()
def test_every_setting_off_its_default_is_saved(case):
    unusual = Case(case.name, unusual=True).estimator
    assert all(getattr(unusual, spec.name) != spec.default for spec in fields(unusual))
    saved = json.loads(json.dumps(records.flatten(unusual, "", {})))
    assert records.build(type(unusual), saved) == unusual


def test_both_linear_models_take_either_word_for_the_logistic_family():
    assert bnp.CoClustering("binomial") == bnp.CoClustering("logit")
    assert bnp.MultipleElasticNet("logit") == bnp.MultipleElasticNet("binomial")
    with pytest.raises(bnp.InputError, match="family is 'probit'"):
        bnp.MultipleElasticNet("probit")


@pytest.mark.thorough
@in_ci("bart", "dp-mixture", "multiple-elastic-net", "scale-usage", "indian-buffet", "polya-tree")
def test_the_same_numbers_in_other_types_give_the_same_draws(case):
    for kind in "int32", "float32", "Int64", "Float64":

        def retyped(table, kind=kind):
            return table.astype(dict.fromkeys(table.select_dtypes(float), kind))

        assert_same_draws(case.fit(changed(case, retyped)), fitted(case))


@in_ci("bart", "multinomial-bart", "density-regression", "quantile-effects", "scale-usage")
def test_one_chain_one_draw_and_no_warm_up_keep_every_axis(case):
    fit = case.fit(num_chains=1, num_samples=1, num_warmup=0)
    for name, draws in fit.idata.posterior.items():
        assert draws.shape == (1, 1, *fitted(case).idata.posterior[name].shape[2:])
    assert np.isfinite(fit.summary()["mean"]).all()


@pytest.mark.thorough
@each(lambda case: "ratings" not in case.roles)
def test_other_units_give_the_same_chain(case):
    def moved(table):
        name = table.columns[0]
        return table.assign(**{name: table[name] * 1e4 + 1e9})

    data, shift = changed(case, moved), np.log(1e4)
    if case.has_classes or case.name == "count-bart":
        shift = 0
    elif "event" in data:  # time has a true origin, and only an event has a density
        data["y"], shift = data["y"] * 1e4, shift * data["event"].to_numpy()
    elif "y" in case.roles[1:]:
        data["y"] = data["y"] * 1e4 + 1e9
    # After one sweep, rounding has had no time to make the chains diverge.
    one, other = (case.fit(given, num_warmup=0, num_samples=1) for given in (data, None))
    difference = one.log_likelihood() + shift - other.log_likelihood()
    assert np.median(abs(difference)) < 1e-3


@each(lambda case: case.predicts)
def test_new_rows_get_the_values_of_the_full_table(case):
    fit, X = fitted(case), case.data()["X"]
    full, south = case.predict(fit, X), np.flatnonzero(X["site"] == "south")
    for rows in south, [5]:
        predicted = case.predict(fit, X.iloc[:, ::-1].assign(extra="x"), rows)
        np.testing.assert_allclose(predicted, full[rows], rtol=1e-4, atol=1e-3)


@each(lambda case: case.predicts)
def test_an_unseen_level_warns_once_and_a_missing_value_is_never_a_silent_nan(case):
    fit, X = fitted(case), case.data()["X"]
    with pytest.warns(bnp.BayesnpWarning, match="'site'.*'west'") as caught:
        assert np.isfinite(case.predict(fit, X.assign(site="west"))).all()
    assert len(caught) == 1
    with_missing = X.assign(dose=X["dose"].mask(X.index == 7))
    if isinstance(case.estimator, TreeEstimator):
        assert np.isfinite(case.predict(fit, with_missing)).all()
    else:
        with pytest.raises(bnp.InputError, match="'dose' is missing in row 7"):
            case.predict(fit, with_missing)


@each()
def test_a_run_too_large_for_memory_is_refused_before_anything_compiles(case):
    with (
        compilations() as compiled,
        pytest.raises(bnp.InputError, match=r"about [\d,]+ GB.*num_ch"),
    ):
        case.fit(num_samples=10**9, num_chains=20, max_memory=1)
    assert compiled == []


@each()
def test_a_saved_fit_loads_and_a_cut_off_file_is_refused(case, tmp_path):
    fitted(case).save(path := tmp_path / "fit.nc")
    for name, draws in bnp.load(path).idata.posterior.items():
        np.testing.assert_allclose(draws, fitted(case).idata.posterior[name], rtol=1e-12)
    os.truncate(path, path.stat().st_size - 100)
    with pytest.raises(bnp.InputError, match="not a whole bayesnp file"):
        bnp.load(path)


@pytest.mark.thorough
@each()
def test_labels_stay_text_in_the_notebook_view(case):
    data = changed(case, lambda table: table.rename(columns={table.columns[0]: "<b>"}))
    if "y" in case.roles[1:]:
        data["y"] = data["y"].rename("<b>y")
    assert "<b>" not in case.fit(data)._repr_html_()


@pytest.mark.slow
@each()
def test_a_new_process_gives_the_same_answers_with_every_option_off_its_default(case, tmp_path):
    case = Case(case.name, unusual=True)
    fit = case.fit(thinning=2, first_chain=2, chains_per_start=2)
    fit.save(tmp_path / "fit.nc")
    script = (
        "import sys, numpy, bayesnp; from tests.cases import Case\n"
        "fit = bayesnp.load(sys.argv[2] + '/fit.nc').extend(2)\n"
        "found = Case(sys.argv[1], unusual=True).answers(fit)\n"
        "numpy.savez(sys.argv[2] + '/answers', **found)"
    )
    subprocess.run([sys.executable, "-c", script, case.name, tmp_path], cwd=ROOT, check=True)
    with quietly():
        found = dict(np.load(tmp_path / "answers.npz", allow_pickle=True))  # check_fit has text
        assert_same_answers(found, case.answers(fit.extend(2)))


@pytest.mark.slow
@pytest.mark.usefixtures("one_batch")
@each()
def test_a_seed_repeats_under_one_vmap(case):
    fit = case.fit(chain_method="vectorized")
    with quietly():
        assert_same_draws(case.fit(chain_method="vectorized", num_samples=5).extend(5), fit)
    assert any((draws[0] != draws[1]).any() for draws in fit.idata.posterior.values())


@pytest.mark.slow
@each(lambda case: "X" in case.roles)
def test_more_columns_than_rows_with_a_constant_column_and_duplicate_rows(case):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(15, 15))).assign(fixed=1.0)
    X.iloc[1] = X.iloc[0]
    fit = case.fit(case.data(15) | {"X": X})
    assert_finite(fit)
    if case.predicts:
        one, other = (case.predict(fit, X.assign(fixed=k), slice(15)) for k in (1.0, 9.0))
        np.testing.assert_allclose(one, other, rtol=1e-5, equal_nan=False)
