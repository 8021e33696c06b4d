"""Random intercepts through the public interface."""

import numpy as np
import pandas as pd
import pytest

import bayesnp as bnp
from bayesnp.cli import main
from tests.cases import quietly
from tests.helpers import QUICK, assert_same_draws, mixed_table, quick_fit, truth

WARDS = pd.Series(np.random.default_rng(0).normal(0, 2, 12), [f"w{k}" for k in range(12)])


@pytest.fixture(scope="module")
def study():
    X, y = mixed_table()
    group = pd.DataFrame({"ward": WARDS.index[X.index % 12], "shift": X.index // 7 % 5})
    return X, y + WARDS[group["ward"]].to_numpy(), group


@pytest.fixture(scope="module")
def fit(study):
    return quick_fit(*study[:2], group=study[2])


def test_effects_and_scales_are_found_in_the_units_of_y(fit, study):
    X, _, group = study
    effects = fit.group_effects().loc["ward"].loc[WARDS.index, "mean"]
    assert abs(effects - effects.mean() - WARDS + WARDS.mean()).max() < 0.7
    scales = fit.idata.posterior["group_scale"].median(["chain", "draw"]).to_series()
    assert 0.7 < scales["ward"] / WARDS.std() < 1.5
    assert scales["shift"] < 0.5
    error = fit.predict(X, group=group) - truth(X) - WARDS[group["ward"]].to_numpy()
    assert error.std() < 0.4
    assert 0.35 < fit.idata.posterior["sigma"].mean() < 0.7
    assert fit.log_likelihood().mean() > -1.1


def test_a_new_group_gets_one_fresh_draw_and_a_wider_interval(fit, study):
    X, _, group = (part[:4] for part in study)
    known = fit.predict_interval(X, group=group).diff(axis=1)["upper"]
    new = group.assign(ward=["x", "x", "y", "w3"], shift=0)
    with pytest.warns(bnp.BayesnpWarning, match="new level 'x'"):
        wide = fit.predict_interval(X, group=new).diff(axis=1)["upper"]
    with quietly():
        draws = fit.predict_draws(X.loc[[0] * 4].reset_index(drop=True), group=new)
        alone = fit.predict_draws(X[:1], group=new[2:3].set_axis([0]))
    assert (wide[:3] > 3 * known[:3]).all()
    assert wide[3] < 2 * known[3]
    np.testing.assert_allclose(draws[..., 0], draws[..., 1], atol=1e-5)
    np.testing.assert_allclose(draws[..., 2], alone[..., 0], atol=1e-4)
    assert (draws[..., 0] - draws[..., 2]).std() > 2


def test_new_rows_find_their_groups_by_name_or_warn(fit, study):
    X, _, group = study
    expected = fit.predict(X, group=group)
    np.testing.assert_array_equal(fit.predict(X, group=group.iloc[:, ::-1]), expected)
    np.testing.assert_array_equal(fit.predict(X.join(group)), expected)
    with pytest.warns(bnp.BayesnpWarning, match="Pass group"):
        assert abs(fit.predict(X) - expected).max() > 1
    with pytest.raises(bnp.InputError, match="columns of the fit: 'ward'"):
        fit.predict(X, group=group["ward"])


def test_bad_groups_are_refused(study, table):
    X, y, group = study
    for bad, message in [
        (group["ward"].mask(X.index == 7), "is missing in row 7"),
        (group[1:], "119"),
        (group[::-1], "different indexes"),
        (np.ones(120), "one label only"),
        (np.arange(120), "a new label in every row"),
        (["site", "smoker"], "Pass the columns themselves"),
    ]:
        with pytest.raises(bnp.InputError, match=message):
            quick_fit(X, y, group=bad)
    plain = quick_fit(*table)
    with pytest.raises(bnp.InputError, match="had no group"):
        plain.group_effects()
    with pytest.raises(bnp.InputError, match="had no group"):
        plain.predict(X, group=group)


def test_the_command_line_fits_saves_predicts_and_extends(fit, study, tmp_path, capsys):
    X, y, group = study
    X.join(group).join(y.rename("score")).to_parquet(data := str(tmp_path / "data.parquet"))
    run = [f"--{k.replace('_', '-')}={v}" for k, v in QUICK.items() if k != "progress_bar"]
    out = str(tmp_path / "fit.nc")
    roles = ["--target", "score", "--group", "ward", "shift", "--out"]
    assert main(["fit", "bart", data, *roles, out, "--num-trees=20", *run]) == 0
    assert_same_draws(bnp.load(out).extend(3), fit.extend(3))
    assert main(["predict", out, data, "--out", str(tmp_path / "new.csv")]) == 0
    written = pd.read_csv(tmp_path / "new.csv")["mean"]
    np.testing.assert_allclose(written, fit.predict(X, group=group), atol=1e-4)
    capsys.readouterr()
    assert main(["table", out, "group-effects"]) == 0
    assert capsys.readouterr().out.startswith("factor,level,mean,lower,upper\nward,w0,")


@pytest.fixture(scope="module")
def classes():
    """Two classes in each of six schools with long identifiers, which have the effects of WARDS."""
    X, y = mixed_table()
    group = pd.DataFrame({"school": 10**17 + X.index % 12 // 2, "class": 1 + X.index % 2})
    return X, y + WARDS.to_numpy()[X.index % 12], group


def test_labels_that_are_reused_within_groups_warn_unless_they_are_declared_nested(classes):
    X, y, group = classes
    with pytest.warns(bnp.BayesnpWarning, match="'school' and 'class' are taken as crossed"):
        quick_fit(X, y, group=group)
    fit = quick_fit(X, y, group=group, nested=True)
    effects = fit.group_effects()["mean"]
    assert list(effects["class"].index[:2]) == [f"{10**17}/1", f"{10**17}/2"]
    totals = effects["school"].to_numpy().repeat(2) + effects["class"].to_numpy()
    assert (totals - WARDS).std() < 0.4
    assert (fit.predict(X.join(group)) - y).std() < 0.7
    with pytest.warns(bnp.BayesnpWarning, match=f"new level '{10**17}/3'"):
        fit.predict(X[:1], group=group[:1].assign(**{"class": 3}))
    with pytest.raises(bnp.InputError, match="two or more columns"):
        quick_fit(X, y, group=group["school"], nested=True)
    with pytest.raises(bnp.InputError, match="Give the outer column first"):
        quick_fit(X, y, group=group.assign(**{"class": X.index % 12 // 6}), nested=True)


def test_the_command_line_keeps_long_labels_apart_and_nests_them(classes, tmp_path):
    X, y, group = classes
    X.join(group).join(y).to_csv(data := str(tmp_path / "data.csv"), index=False)
    run = [f"--{k.replace('_', '-')}={v}" for k, v in QUICK.items() if k != "progress_bar"]
    roles = ["--target", "score", "--group", "school", "class", "--nested"]
    out, new = str(tmp_path / "fit.nc"), str(tmp_path / "new.csv")
    assert main(["fit", "bart", data, *roles, "--out", out, "--num-trees=20", *run]) == 0
    assert len(bnp.load(out).group_effects()) == 6 + 12
    quick_fit(X, y, group=group, nested=True).save(from_python := str(tmp_path / "other.nc"))
    for saved in out, from_python:
        assert main(["predict", saved, data, "--out", new]) == 0
        assert (pd.read_csv(new)["mean"] - y).std() < 0.7


@pytest.mark.thorough
def test_two_classes_take_groups(study):
    X, y, group = study
    fit = bnp.BinaryBART(20).fit(X, y > y.median(), group=group["ward"], **QUICK)
    assert fit.group_effects()["mean"].corr(WARDS) > 0.7
    chances = [fit.predict_proba(X, group=k)[:, 1] for k in (WARDS.idxmin(), WARDS.idxmax())]
    assert (chances[0] < chances[1]).all()


@pytest.mark.slow
def test_variance_trees_take_groups(study):
    fit = bnp.BART(20, variance_trees=5).fit(*study[:2], group=study[2]["ward"], **QUICK)
    assert fit.group_effects()["mean"].corr(WARDS) > 0.95
