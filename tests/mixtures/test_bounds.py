"""Densities with bounds: the map to the whole line, each estimator's answers, and the warning."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayesnp as bnp
from bayesnp import cli
from bayesnp.inputs.bounds import read_bounds
from bayesnp.mixtures.units import Units
from tests.cases import quietly
from tests.helpers import QUICK, compilations

LAWS = {
    (3, None): stats.expon(3, 20),
    (None, -1): stats.weibull_max(1.2, -1, 1e-3),
    (0, 100): stats.beta(1, 3, 0, 100),
}


def units_of(values, bounds):
    return Units.learn(values[:, None], 0, read_bounds(bounds, pd.DataFrame({"y": values})))


@pytest.mark.parametrize("bounds", LAWS)
def test_the_map_has_its_inverse_and_its_slope(bounds):
    values = np.sort(LAWS[bounds].rvs(50, np.random.default_rng(0)))
    units, step = units_of(values, bounds), 1e-8 * np.ptp(values)
    assert units.to_user(units.to_model(values)) == pytest.approx(values, abs=1e-5 * np.ptp(values))
    slopes = (units.on_line(values + step) - units.on_line(values - step)) / 2 / step / units.scale
    assert np.exp(units.log_slope(values)) == pytest.approx(slopes, rel=1e-3)
    beyond = np.array([-1e9 if bounds[0] is not None else 1e9])
    assert units.log_slope(beyond) == -np.inf
    assert LAWS[bounds].cdf(units.to_user(np.sign(beyond) * 1e9)) == (beyond > 0)


def test_rounded_values_on_a_bound_stay_near_the_others():
    values = np.random.default_rng(0).exponential(5, 200).round()
    units = units_of(values, (0, None))
    assert units.to_model(np.zeros(1)) == units.to_model(np.array([0.5]))
    assert 0.02 < units.rounding.item() ** 0.5 < 0.3


def conditional(model):
    def fit(bounds, x, y):
        fit = model(bounds=bounds).fit(x[:, None], y, **QUICK)
        return fit, lambda grid: fit.pdf([[0.5]], grid)["mean"][0], fit.predict([[0.5]]).item()

    return fit


def grouped(model):
    def fit(bounds, x, y):
        fit = model(bounds=bounds).fit(y[:, None], group=x > 0.5, **QUICK)
        return fit, lambda grid: fit.density(grid[:, None], True)["mean"], None

    return fit


def plain(model):
    def fit(bounds, x, y):
        fit = model(bounds=bounds).fit(y[:, None], **QUICK)
        return fit, lambda grid: fit.density(grid[:, None])["mean"], None

    return fit


def ordered(bounds, x, y):
    fit = bnp.OrderedDPMixture(bounds=bounds, equal_prob=0.01).fit(y, group=1 * (x > 0.5), **QUICK)
    return (
        fit,
        lambda grid: fit.density(grid, group=1)["mean"] - fit.density(grid, group=0)["mean"] / 2,
        None,
    )


def effects(bounds, x, y):
    model = bnp.QuantileEffects(bounds=bounds, num_propensity_draws=2, propensity_thinning=5)
    fit = model.fit(x[:, None], y, treatment=np.arange(len(y)) % 2, **QUICK)
    return fit, lambda grid: fit.pdf(grid)["mean"][1], None


FITS = {
    "dp-mixture": plain(bnp.DPMixture),
    "polya-tree": plain(bnp.PolyaTree),
    "hierarchical": grouped(bnp.HierarchicalDPMixture),
    "nested": grouped(bnp.NestedDPMixture),
    "density-regression": conditional(bnp.DensityRegression),
    "probit-sticks": conditional(bnp.ProbitStickRegression),
    "ordered": ordered,
    "effects": effects,
}
IN_CI = "dp-mixture", "polya-tree", "density-regression"


@pytest.mark.parametrize("bounds", LAWS, ids=str)
@pytest.mark.parametrize(
    "name",
    [pytest.param(k, marks=pytest.mark.thorough if k in IN_CI else pytest.mark.slow) for k in FITS],
)
def test_all_mass_lies_within_the_bounds_in_the_users_units(name, bounds, tmp_path):
    rng, law = np.random.default_rng(0), LAWS[bounds]
    x, y = rng.random(120), law.rvs(120, rng)
    with quietly():
        fit, density, mean = FITS[name](bounds, x, y)
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        bnp.load(tmp_path / "fit.nc").log_likelihood(), fit.log_likelihood()
    )
    low, high = law.support()
    grid = np.linspace(max(low, y.min() - 3 * np.ptp(y)), min(high, y.max() + 3 * np.ptp(y)), 2001)
    heights = np.asarray(density(grid))
    assert integrate.simpson(heights, grid) == pytest.approx(
        0.5 if name == "ordered" else 1, abs=0.02
    )
    assert not np.asarray(
        density(np.array([k for k in (low - 1, high + 1) if np.isfinite(k)]))
    ).any()
    simulated = fit.posterior_predictive().to_numpy()
    assert low <= simulated.min()
    assert simulated.max() <= high
    assert fit.log_likelihood().mean() == pytest.approx(law.logpdf(y).mean(), abs=0.1)

    def mean_of(heights):
        return integrate.simpson(heights * (grid - y.mean()), grid) / integrate.simpson(
            heights, grid
        )

    if mean is not None:
        assert mean - y.mean() == pytest.approx(mean_of(heights), abs=0.05 * y.std())
    if name == "ordered":
        shift = np.diff([mean_of(fit.density(grid, group=k)["mean"]) for k in (0, 1)]).item()
        assert fit.shifts()["mean"].item() == pytest.approx(shift, abs=0.05 * y.std())
    if name == "effects":
        effect = np.diff([mean_of(arm) for arm in fit.pdf(grid)["mean"].to_numpy()]).item()
        assert fit.average_effect()["mean"] == pytest.approx(effect, abs=0.05 * y.std())
    if bounds == (0, 100):
        assert fit.plot().axes


@pytest.mark.thorough
def test_bounds_by_column_from_the_shell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    pd.DataFrame({"a": rng.normal(size=120), "b": rng.exponential(size=120)}).to_csv(
        "Z.csv", index=False
    )
    run = [
        "--out",
        "fit.nc",
        "--num-chains",
        "2",
        "--num-warmup",
        "20",
        "--num-samples",
        "10",
        "--seed",
        "1",
    ]
    assert cli.main(["fit", "dp-mixture", "Z.csv", "--bounds", '{"b": [0, null]}', *run]) == 0
    fit = bnp.load("fit.nc")
    assert fit.estimator == bnp.DPMixture(bounds={"b": (0, np.inf)})
    assert (fit.sample(2000).min() > 0).tolist() == [False, True]


@pytest.mark.parametrize(
    ("law", "named"),
    [
        (stats.expon(), r"\(0, None\)"),
        (stats.lognorm(1), r"\(0, None\)"),
        (stats.uniform(), r"\(0, 1\)"),
        (stats.pareto(3, scale=10), r"\(10, None\)"),
        (stats.beta(4, 1, 0, 100), r"\(None, 100\)"),
    ],
)
def test_an_edge_is_named_unless_bounds_are_given(law, named):
    frame = pd.DataFrame({"y": law.rvs(400, np.random.default_rng(0))})
    with pytest.warns(bnp.BayesnpWarning, match=f"'y' piles up.*bounds={named}"):
        read_bounds(None, frame)
    assert np.isinf(read_bounds((None, None), frame)).all()


@pytest.mark.parametrize("rows", [40, 1000])
def test_soft_tails_are_seldom_taken_for_an_edge(rows, recwarn):
    rng = np.random.default_rng(0)
    for _ in range(25):
        apart = np.where(rng.random(rows) < 0.5, rng.normal(1, 0.2, rows), rng.normal(20, 1, rows))
        for y in rng.normal(3, 1, rows), rng.standard_t(3, rows), rng.gamma(5, 1, rows), apart:
            read_bounds(None, pd.DataFrame({"y": y}))
    assert len(recwarn) <= 5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bounds": (0, 4)}, "'y' is outside 0 to 4 in rows 5, 6"),
        ({"bounds": (4, 0)}, "low below high"),
        ({"bounds": 0}, "low below high"),
        ({"bounds": (0, np.nan)}, "low below high"),
        ({"bounds": {"z": (0, 9)}}, "bounds names 'z'"),
        ({"bounds": (0, 9), "center": 3}, "center and spread are learned"),
    ],
)
def test_bad_bounds_are_refused_before_anything_compiles(settings, message):
    with compilations() as compiled, pytest.raises(bnp.InputError, match=message):
        bnp.PolyaTree(**settings).fit(pd.Series(np.arange(7.0), name="y"))
    assert compiled == []
