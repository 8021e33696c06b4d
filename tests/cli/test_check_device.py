"""`bayesnp check-device` passes on this machine, and each of its checks can fail."""

import re

import numpy as np
import pytest

from bayesnp import cli
from bayesnp.cli import device_checks, device_models, device_report, device_timing
from bayesnp.driver.engine import Engine
from bayesnp.kernels.forest.variance_leaves import InverseGamma
from bayesnp.models.mixtures import mixture_sampler
from bayesnp.registry import MODELS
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
    monkeypatch.setattr(device_timing, "TIMED_SECONDS", 0.05)
    monkeypatch.setattr(device_timing, "BART", lambda: device_checks.BART(5))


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
            engine, [state | {"sites.variance": 2 * state["sites.variance"]} for state in saved]
        )

    monkeypatch.setattr(Engine, "_stacked", forgetful)
    assert resume() == (False, "0 of 2 chains agree, up to rounding")


@pytest.mark.optimised
@pytest.mark.thorough
def test_a_model_is_compared_with_the_cpu_even_after_another_fails(check, monkeypatch):
    start = device_models._in_new_process

    def crashing(name, *job):
        return (
            start(name, "device", "no seed", 4) if name == "ordered-classes" else start(name, *job)
        )

    monkeypatch.setattr(device_models, "_in_new_process", crashing)
    code, lines, err = check("--all", "--models", "ordered-classes", "dp-mixture")
    assert (code, "These failed: OrderedClasses." in err) == (1, True)
    assert "ended with code 1" in lines["OrderedClasses"]
    assert "'no seed'" in lines["OrderedClasses"]
    assert re.match(
        r"ok: of \d+ scalars.* ms a sweep of 4 chains, and .* of 16", lines["DPMixture"]
    )
    assert not [name for name in lines if "BART" in name]


def test_all_means_every_model_and_bart_beside_bartz(check, monkeypatch):
    monkeypatch.setattr(device_report, "_passes", lambda name, _: print(name) or True)
    monkeypatch.setattr(device_report, "find_spec", lambda name: True)
    lines = check("--all", "--num-chains", "256")[1]
    assert lines.keys() >= {entry.estimator for entry in MODELS.values()}
    assert lines.keys() >= {f"timing, {k} × {n}" for k in ("BART", "bartz") for n in (4, 256)}


def slow_chains(rng, num_chains):
    """Skewed draws of thirty scalars that stay near their starts, and a constant."""
    walks = rng.normal(size=(30, num_chains, 1)) / 4 + rng.normal(size=(30, num_chains, 50))
    return {f"x[{k}]": np.exp(walk) for k, walk in enumerate(walks)} | {"k": 0 * walks[0]}


def test_posteriors_agree_within_monte_carlo_error_and_no_further():
    rng = np.random.default_rng(0)
    for _ in range(10):
        device, cpu = slow_chains(rng, 64), slow_chains(rng, 16)
        assert device_models.agreement(device, cpu).passed
    x = device["x[3]"]
    for name, wrong in [("x[3]", 2 * x), ("x[3]", x**2), ("x[3]", np.nan * x), ("k", 1 + 0 * x)]:
        passed, detail = device_models.agreement(device | {name: wrong}, cpu)
        assert (passed, name in detail) == (False, True)


@pytest.mark.slow
def test_all_of_it_passes_here(check):
    code, lines, err = check("--models", "bart", "dp-mixture", "--num-chains", "8")
    assert code == 0, err
    assert sum(line.startswith("ok:") for line in lines.values()) == 11


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "owner", "name", "wrong"),
    [
        ("BART", InverseGamma, "draw", lambda variance: variance + 0.1),
        ("DPMixture", mixture_sampler, "pick_each", lambda labels: labels // 2),
    ],
)
def test_a_joint_test_fails_with_an_injected_fault(model, owner, name, wrong, monkeypatch):
    with quietly():
        fit = device_checks.FITTERS[model](0, 4)
    right = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: wrong(right(*args)))
    assert not device_checks.joint(lambda *_: fit, 0).passed
