"""The distance-dependent CRP, beyond test_contract.py, whose compiled case the fits reuse."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import DateLocator, num2date
from scipy.spatial import distance_matrix

import bayesnp as bnp
from bayesnp import cli
from bayesnp.mixtures import stray_rows
from bayesnp.mixtures.nearness import LOG_DECAYS, Nearness, default_width
from tests.cases import SHORT, Case, fitted
from tests.helpers import QUICK, assert_same_draws

CASE = Case("distance-crp-mixture")
Z, DAY = CASE.data().values()


@pytest.mark.parametrize("step", [5, 20_000])
def test_like_rows_that_are_far_apart_are_different_segments_in_any_order_of_the_rows(step):
    rng = np.random.default_rng(0)
    day = rng.permutation(120)
    series = rng.normal(size=(120, 2)) + step * (day[:, None] // 40 == 1)
    fit = CASE.fit({"Z": series, "positions": day}, num_warmup=100, num_samples=100)
    table = pd.crosstab(fit.partition(), day // 40)
    assert table.max().min() >= 38
    assert table.idxmax().is_unique
    assert fit.coclustering(np.argsort(day)[[5, 115]]).iloc[0, 1] < 0.1
    assert np.isfinite(fit.log_likelihood()).all()


@pytest.mark.parametrize(
    ("positions", "width"),
    [(DAY * 1e4 + 1e9, 5e4), (DAY / 10, 0.5), (pd.date_range("2020", periods=120, freq="7D"), 35)],
)
def test_the_units_of_the_positions_change_the_width_alone(positions, width):
    fit = CASE.fit({"Z": Z, "positions": positions})
    assert fit.width == pytest.approx(width)
    assert_same_draws(fit, fitted(CASE))


def test_dates_are_plotted_as_dates_after_loading(tmp_path):
    days = pd.date_range("2020", periods=120)
    CASE.fit({"Z": Z, "positions": days}).save(tmp_path / "fit.nc")
    (axes,) = (panel for panel in bnp.load(tmp_path / "fit.nc").plot().axes if panel.collections)
    assert isinstance(axes.xaxis.get_major_locator(), DateLocator)
    assert num2date(axes.collections[0].get_offsets()[0, 0]).date() == days[0].date()


@pytest.mark.parametrize("decay", LOG_DECAYS)
@pytest.mark.parametrize("axes", [1, 2])
def test_the_table_of_neighbours_has_every_earlier_row_in_reach(decay, axes):
    positions = np.random.default_rng(0).integers(0, 15, (60, axes)).astype(float)
    nearness = Nearness.learn(positions, decay, 3.0)
    near, rank = nearness.neighbours, np.argsort(nearness.order)
    decays = np.zeros((128, 128))
    np.add.at(decays, (np.arange(128)[:, None], near.rows), np.exp(near.log_decay))
    expected = np.exp(LOG_DECAYS[decay](distance_matrix(positions, positions) / 3))
    expected *= rank < rank[:, None]
    np.testing.assert_allclose(decays, np.pad(expected, (0, 68)), rtol=1e-4)


def test_the_default_width_counts_each_position_once():
    assert default_width(np.repeat(np.arange(100.0), 7)[:, None]) == 5
    assert default_width(np.ones((9, 2))) == 1


def test_too_many_pairs_and_text_are_refused():
    many = np.arange(4001.0)
    with pytest.raises(bnp.InputError, match=r"4,000 rows.*decay='window'"):
        bnp.DistanceCRPMixture("exponential").fit(many % 7, positions=many)
    with pytest.raises(bnp.InputError, match="Give a smaller width"):
        bnp.DistanceCRPMixture(width=1e4).fit(many % 7, positions=many)
    with pytest.raises(bnp.InputError, match="text in column 'day'"):
        CASE.fit({"Z": Z, "positions": DAY.mod(2).map({0: "north", 1: "south"})})
    with pytest.raises(bnp.InputError, match="both times and numbers"):
        CASE.fit({"Z": Z, "positions": DAY.to_frame().assign(at=pd.to_datetime(DAY, unit="D"))})
    with pytest.raises(bnp.InputError, match="row 7"):
        CASE.fit({"Z": Z, "positions": DAY.mask(DAY == 7, np.inf)})


def test_positions_that_are_also_in_the_table_warn():
    with pytest.raises(bnp.BayesnpWarning, match=r"positions' column 'day'.*Drop it"):
        bnp.DistanceCRPMixture().fit(Z.assign(day=DAY), positions=DAY, **SHORT)


def test_a_width_that_strands_many_rows_warns():
    stranded = DAY.where(DAY < 90, 10 * DAY)
    with pytest.warns(bnp.BayesnpWarning) as caught:
        bnp.DistanceCRPMixture(width=5).fit(Z, positions=stranded, **SHORT)
    assert "30 of 120 rows have no earlier row" in str(caught[0].message)


def test_a_default_run_that_would_take_hours_is_refused():
    Z = np.random.default_rng(0).normal(size=(2000, 50))
    with pytest.raises(bnp.InputError, match="limit of a default run is 22"):
        bnp.DistanceCRPMixture().fit(Z, positions=np.arange(2000))


@pytest.mark.filterwarnings("ignore::bayesnp.BayesnpWarning")
def test_the_command_line_takes_positions(tmp_path):
    table, out = str(tmp_path / "rows.csv"), str(tmp_path / "fit.nc")
    Z.assign(day=DAY).to_csv(table, index=False)
    run = ["--num-chains=2", "--num-warmup=20", "--num-samples=10", "--seed=1"]
    assert cli.main(["fit", CASE.name, table, "--positions", "day", "--out", out, *run]) == 0
    assert cli.main(["table", out, "partition"]) == 0
    assert_same_draws(bnp.load(out), fitted(CASE))


def test_the_check_of_tails_sees_stray_rows_but_not_jumps_or_changes_of_spread():
    day = np.arange(300)
    segment, noise = day // 100, np.random.default_rng(0).normal(size=300)

    def passes(noise, labels):
        table = pd.DataFrame({"flow": 50 * segment + 3**segment * noise})
        return stray_rows.tails(table, day[:, None], labels[None]).passes

    assert passes(noise, segment)
    is_stray = day % 40 == 7
    assert not passes(noise + 6 * is_stray, np.where(is_stray, day, segment))


@pytest.mark.thorough
@pytest.mark.filterwarnings("error:The model does not fit")
def test_normal_segments_are_counted_and_heavy_tails_warn():
    rng, day = np.random.default_rng(0), np.arange(500)
    level, run = 3.0 * (day // 100 % 2), QUICK | {"num_warmup": 300}
    fit = bnp.DistanceCRPMixture().fit(rng.normal(level), positions=day, **run)
    assert fit.idata.posterior["num_clusters"].median() < 9
    with pytest.warns(bnp.BayesnpWarning, match="does not fit.*more clusters than"):
        bnp.DistanceCRPMixture().fit(level + rng.standard_t(2.5, 500), positions=day, **run)
