"""A fit that is given no run lengths runs until it meets the convergence criteria."""

import arviz as az
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesnp as bnp
from bayesnp import cli
from bayesnp.core.lengthening import next_thinning
from bayesnp.core.runner import runner_of
from bayesnp.driver.chains import Run
from bayesnp.summaries import convergence
from tests.cases import CASES, quietly
from tests.helpers import assert_same_draws, mixed_table, stopped_after

pytestmark = pytest.mark.filterwarnings("error::bayesnp.ConvergenceWarning")
OPEN = {"seed": 1, "progress_bar": False}
ESTIMATOR = bnp.BART(num_trees=20)


def sharp_table():
    X, y = mixed_table()
    return X, X["dose"] / 10 + y / 5


@pytest.fixture(scope="module")
def whole():
    return ESTIMATOR.fit(*sharp_table(), **OPEN)


def test_a_default_fit_goes_on_until_arviz_finds_it_converged(whole):
    posterior = whole.idata.posterior
    assert posterior.attrs["thinning"] > 1
    assert (posterior.sizes["draw"], posterior.attrs["stopped"]) == (1000, "converged")
    assert f"after {posterior.attrs['num_warmup']} warm-up sweeps, seed 1; converged" in repr(whole)
    assert max(az.rhat(posterior)[name].max() for name in posterior) <= 1.01
    assert min(az.ess(posterior)[name].min() for name in posterior) >= 400
    assert "the predictions" in [judged.name for judged in whole._verdicts]


def test_any_length_fixes_the_run_and_the_warning_says_how_much_longer():
    with pytest.warns(bnp.ConvergenceWarning, match=r"ESS \d+ .* times as long.*extend\(\d+\)"):
        fit = ESTIMATOR.fit(*sharp_table(), thinning=1, **OPEN)
    assert fit._chains.run.num_sweeps == 2000
    with pytest.raises(bnp.InputError, match=r"max_sweeps.*thinning"):
        ESTIMATOR.fit(*sharp_table(), thinning=1, max_sweeps=9000)


@pytest.mark.thorough
def test_the_cap_ends_a_run_and_a_checkpoint_goes_on_beyond_it(whole, tmp_path):
    with pytest.warns(bnp.ConvergenceWarning, match=r"max_sweeps=\d+"):
        capped = ESTIMATOR.fit(*sharp_table(), max_sweeps=2500, checkpoint=tmp_path, **OPEN)
    assert "after 1000 warm-up sweeps, seed 1; reached max_sweeps" in repr(capped)
    with stopped_after(6), pytest.raises(KeyboardInterrupt):
        ESTIMATOR.fit(*sharp_table(), checkpoint=tmp_path, **OPEN)
    assert list(tmp_path.glob("from-2000-*/state.npz"))
    assert_same_draws(ESTIMATOR.fit(*sharp_table(), checkpoint=tmp_path, **OPEN), whole)


@pytest.mark.thorough
def test_a_stage_that_an_older_release_began_is_kept(tmp_path, monkeypatch):
    with monkeypatch.context() as older, quietly():
        older.setattr("bayesnp.driver.checkpoint.FORMAT_VERSION", 2)
        begun = ESTIMATOR.fit(*sharp_table(), max_sweeps=4000, checkpoint=tmp_path, **OPEN)
    with quietly():
        ESTIMATOR.fit(*sharp_table(), max_sweeps=9000, checkpoint=tmp_path, **OPEN)
    assert begun._chains.run.thinning == 2
    assert {path.name for path in tmp_path.glob("from-*")} == {"from-2000-by-2", "from-4000-by-5"}


@pytest.mark.thorough
def test_a_later_stage_is_the_tail_of_one_long_run(whole):
    run = whole._chains.run
    same = ESTIMATOR.fit(*sharp_table(), num_warmup=run.num_warmup, thinning=run.thinning, **OPEN)
    assert_same_draws(same, whole)
    np.testing.assert_array_equal(same.importance("metropolis"), whole.importance("metropolis"))


def test_runs_of_their_own_lengths_save_combine_and_extend(whole, tmp_path):
    with pytest.warns(bnp.ConvergenceWarning):
        short = ESTIMATOR.fit(*sharp_table(), num_chains=1, first_chain=4, max_sweeps=1, **OPEN)
    whole.save(tmp_path / "fit.nc")
    assert repr(bnp.load(tmp_path / "fit.nc")) == repr(whole)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(convergence, "warn", lambda *_: None)
        longer = bnp.combine([short, tmp_path / "fit.nc"]).extend(5).idata.posterior["sigma"]
        np.testing.assert_array_equal(longer[:4], whole.extend(5).idata.posterior["sigma"])
    np.testing.assert_array_equal(longer[4, :1000], short.idata.posterior["sigma"][0])


@pytest.mark.slow
def test_the_command_line_finds_the_length_and_shows_how_far_it_is(tmp_path, capsys):
    X, y = sharp_table()
    X.assign(y=y).to_csv(data := tmp_path / "a.csv", index=False)
    words = f"fit bart {data} --target y --num-trees 20 --seed 1 --out {tmp_path}/fit.nc"
    assert cli.main(words.split()) == 0
    printed = capsys.readouterr()
    assert "; converged" in printed.out
    assert "so far R-hat 1.0" in printed.err


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 10**7), st.sampled_from([200, 1000, 2500]), st.floats(1, 1e3))
def test_stages_grow_and_stay_within_the_cap(cap, count, shortfall):
    run = first = Run(num_samples=count, max_sweeps=cap)
    while (thinning := next_thinning(run, shortfall)) > run.thinning:
        run = Run(num_warmup=run.num_sweeps, num_samples=count, thinning=thinning, max_sweeps=cap)
        assert run.num_warmup > run.num_sweeps / 9
    assert cap - 2 * count < run.num_sweeps <= max(cap, first.num_sweeps)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["quantile-effects", "scale-usage"])
def test_models_with_their_own_bookkeeping_go_on_too(name, monkeypatch):
    case = next(candidate for candidate in CASES if candidate.name == name)
    monkeypatch.setattr(convergence, "LEAST_ESS", 10**6)
    with quietly():
        fit = case.estimator.fit(**case.data(), num_chains=1, max_sweeps=8500, **OPEN)
        assert np.isfinite(fit.extend(5).summary()["mean"]).all()
    assert fit.idata.posterior.attrs["stopped"] == "reached max_sweeps"
    assert fit.idata.posterior.attrs["num_warmup"] > 1000
    assert runner_of(fit.estimator, fit._training).driver_run(fit._chains.run).num_sweeps <= 8500
