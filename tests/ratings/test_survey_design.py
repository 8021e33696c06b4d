"""Questions that are worded the other way, and respondents' predictors."""

import io

import numpy as np
import pandas as pd
import pytest

import bayesnp as bnp
from bayesnp import cli
from bayesnp.inputs.ratings import Ratings
from bayesnp.ratings import shared_opinion
from tests.helpers import QUICK, compilations

SIGNS = np.array([1, -1, 1, 1, -1])
UNIT = 10 / 1.5


def survey(rows=300):
    """A shared opinion gives correlations of a half, and it is 0.8 higher among women."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"sex": rng.choice(list("mmf"), rows), "age": rng.uniform(20, 70, rows)})
    opinion = 0.8 * (people["sex"] == "f").to_numpy()[:, None] + rng.normal(0.3, 0.7, (rows, 1))
    latent = SIGNS * (opinion + rng.normal(0, 0.7, (rows, 5))) + rng.normal(0, 0.7, (rows, 1))
    answers = 1 + np.searchsorted([-1.5, -0.5, 0.5, 1.5], latent)
    return pd.DataFrame(answers, columns=list("abcde")), people


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::bayesnp.ConvergenceWarning")
def test_a_survey_from_the_shell_is_reported_in_the_reversed_sense(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    answers, people = survey()
    answers.join(people).to_csv("data.csv", index=False)
    options = "--predictors sex age --reverse b e --num-chains 2 --num-warmup 300 --num-samples 300"
    assert cli.main(f"fit scale-usage data.csv --out fit.nc --seed 0 {options}".split()) == 0
    fit = bnp.load("fit.nc")
    table = fit.correlation_table(0.99)
    assert (table["lower"] < 0.5).all()
    assert (table["upper"] > 0.5).all()
    assert table.loc[("a", "b"), "mean"] == pytest.approx(fit.correlation().loc["b", "a"])
    assert table["mean"].mean() == pytest.approx(0.5, abs=0.1)
    assert (fit.means()["lower"] > 0).all()
    np.testing.assert_array_equal(fit.impute(), answers)

    capsys.readouterr()
    assert cli.main(["table", "fit.nc", "coefficients", "--prob", "0.999"]) == 0
    slopes = pd.read_csv(io.StringIO(capsys.readouterr().out))
    truth = slopes["term"].map({"sex=f": 0.8 * UNIT, "age": 0})
    assert truth.between(slopes["lower"], slopes["upper"]).all()
    assert (slopes["lower"][truth > 0] > 0).all()
    women = fit.posterior_predictive().mean(["chain", "draw"])[(people["sex"] == "f").values]
    assert women.mean("row").values == pytest.approx(answers[people["sex"] == "f"].mean(), abs=0.15)


@pytest.mark.parametrize(
    ("habit", "opinion", "signs", "warns"),
    [
        (1, 0, abs(SIGNS), True),
        (0, 1, abs(SIGNS), True),
        (0.1, 0, abs(SIGNS), False),
        (1, 1, SIGNS, False),
    ],
)
def test_questions_worded_alike_with_much_in_common_are_warned_of(
    habit, opinion, signs, warns, recwarn
):
    sites = {
        "precision": np.linalg.inv(np.eye(5) + opinion)[None],
        "location_sd": np.array([habit]),
    }
    shared_opinion.warn_if_confounded(sites, signs)
    assert ["name them in reverse" in str(caught.message) for caught in recwarn] == [True] * warns


def test_reverse_takes_names_or_the_positions_of_an_array():
    answers = survey()[0]
    for table, reverse in (answers, ["e", "b"]), (answers.to_numpy(), [1, 4]):
        assert Ratings.read(table, None, None, reverse).signs.tolist() == SIGNS.tolist()
    assert Ratings.read(answers, None, None, "b").reverse == ("b",)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda people: {"reverse": ["b", "z"]}, "'z', which is no question"),
        (lambda people: {"predictors": people[1:]}, "300 rows and predictors has 299"),
        (lambda people: {"predictors": people[::-1]}, "different indexes"),
        (lambda people: {"predictors": people.assign(wave=1)}, "'wave' does not vary"),
        (lambda people: {"predictors": people.drop(7).reindex(people.index)}, "missing in row 7"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(change, message):
    answers, people = survey()
    with compilations() as compiled, pytest.raises(bnp.InputError, match=message):
        bnp.ScaleUsage().fit(answers, **change(people), **QUICK)
    assert compiled == []
