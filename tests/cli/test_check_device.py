"""`bayesnp check-device` passes on this machine, and each of its checks can fail."""

import pytest

from bayesnp import cli
from bayesnp.cli import device_checks, device_report
from bayesnp.driver.engine import Engine
from bayesnp.kernels.forest.variance_leaves import InverseGamma
from bayesnp.models.mixtures import mixture_sampler
from tests.cases import quietly
from tests.helpers import quick_fit


@pytest.fixture
def check(capsys):
    def check(*options):
        code, (out, err) = cli.main(["check-device", *options]), capsys.readouterr()
        return code, {line[:24].strip(): line[24:] for line in out.splitlines()}, err

    return check


@pytest.fixture
def quick(monkeypatch):
    """Without the joint tests, and with the forest that other tests have compiled."""
    monkeypatch.setattr(device_checks, "FITTERS", {})
    monkeypatch.setattr(device_report, "TIMED_SECONDS", 0.05)
    monkeypatch.setattr(device_report, "BART", lambda: device_checks.BART(5))


@pytest.mark.thorough
@pytest.mark.usefixtures("quick")
def test_the_report_names_the_device_and_times_it(check):
    code, lines, _ = check("--num-rows", "100", "--num-chains", "3")
    assert (code, lines["device"], lines["sums"][:3]) == (0, "1 × cpu", "ok:")
    assert "jaxlib 0." in lines["packages"]
    assert "ms a sweep of 3 chains at 100 rows" in lines["timing, BART"]
    assert float(lines["timing, BART"].split()[1]) > 0


@pytest.mark.thorough
@pytest.mark.usefixtures("quick")
def test_a_wrong_sum_and_a_crash_are_both_reported(check, monkeypatch):
    right = device_checks.histogram
    monkeypatch.setattr(
        device_checks, "histogram", lambda x, k, size: right(x, k.at[0].set(-1), size)
    )
    monkeypatch.setattr(device_report, "timing", lambda *_: 1 / 0)
    code, lines, err = check()
    assert (code, lines["sums"][:6]) == (1, "FAILED")
    assert lines["timing, BART"].startswith("FAILED: ZeroDivisionError")
    assert "These failed: sums; timing, BART" in err


@pytest.mark.parametrize("option", ["--num-rows", "--num-chains", "--seed"])
def test_a_bad_option_is_named(check, option):
    code, lines, err = check(option, "-1")
    assert (code, lines, option in err) == (2, {}, True)


@pytest.mark.thorough
def test_resuming_fails_if_the_saved_state_is_lost(table, monkeypatch):
    def resume():
        with quietly():
            return device_checks.resume(lambda k, n: quick_fit(*table, seed=k, num_samples=n), 1)

    assert resume().passed
    stacked = Engine._stacked

    def forgetful(engine, saved):
        return stacked(
            engine, [own | {"sites.variance": 2 * own["sites.variance"]} for own in saved]
        )

    monkeypatch.setattr(Engine, "_stacked", forgetful)
    assert resume() == (False, "0 of 2 chains agree, up to rounding")


@pytest.mark.slow
def test_all_of_it_passes_here(check):
    code, lines, err = check()
    assert code == 0, err
    assert sum(line.startswith("ok:") for line in lines.values()) == 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "owner", "name", "wrong"),
    [
        ("BART", InverseGamma, "draw", lambda found: found + 0.1),
        ("DPMixture", mixture_sampler, "pick_each", lambda found: found // 2),
    ],
)
def test_a_joint_test_fails_with_a_planted_error(model, owner, name, wrong, monkeypatch):
    with quietly():
        fit = device_checks.FITTERS[model](0, 4)
    right = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: wrong(right(*args)))
    assert not device_checks.joint(lambda *_: fit, 0).passed
