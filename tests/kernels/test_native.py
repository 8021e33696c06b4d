"""The native loop: its caches, its safety on damaged forests, and how it is chosen.

`make sanitize` runs the tests that name `the_loop` again under the sanitizers.
"""

import copy
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.errors import JaxRuntimeError
from scipy import stats

import bayesnp as bnp
from bayesnp.kernels.forest.backfit import PASSES
from bayesnp.kernels.forest.counts import CountLeaves
from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.forest.native import build, calls, library
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Backfit, Forest, Rules
from bayesnp.saving import forests
from bayesnp.saving.kept_draws import PackedForests
from bayesnp.trees.boxes import Boxes
from tests import native
from tests.helpers import QUICK, ROOT, quick_fit, rmse, truth

pytestmark = native.needs_native
EVERY_PASS = tuple(range(len(PASSES)))


class Problem:
    """A random table, with a column of each kind, and a forest that starts as stumps."""

    def __init__(self, seed, num_rows=50, num_trees=6, depth=4, most=12, dispersion=None):
        self.dispersion = dispersion
        rng = self.rng = np.random.default_rng(seed)
        num_cuts = np.int32([most, rng.integers(1, most + 1), 0, max(most, 2), rng.integers(2, 6)])
        unordered, in_sets = np.array([[0, 0, 0, 1, 1], [0, 0, 0, seed % 3 > 0, seed % 2]], bool)
        tops = num_cuts + ~unordered
        bins = [rng.integers(k != 1, top + 1, num_rows) for k, top in enumerate(tops)]
        self.bins = np.array(bins, np.min_scalar_type(tops.max()))
        words = int(num_cuts[in_sets].max(initial=-1)) // 32 + 1
        probs = np.float32(0.95 / np.arange(1, depth + 1) ** 0.7), np.float32([3, 2, 0, 2, 1]) / 8
        kinds = {"in_sets": in_sets if words else None, "set_words": words}
        self.prior = TreePrior(*probs, num_cuts, unordered, num_trees, int(tops.max()) + 1, **kinds)
        self.y = np.float32(3 * np.sin(self.bins[0]) + self.bins[3] % 3 + rng.normal(size=num_rows))
        self.weights = np.float32(rng.lognormal(size=num_rows) * (rng.random(num_rows) < 0.9))
        shape = num_trees, 2**depth
        self.forest = Forest(Rules.blank(shape, words), np.zeros(shape, "f"))
        with library.LOCAL_TRACE(True):
            self.sorted = calls.sort_rows(self.bins, self.prior.num_bins)

    def sweep(self, forest, f, passes=EVERY_PASS):
        start = Backfit(forest, None, np.ones_like(forest.value), np.zeros_like(self.y))
        leaves = NormalLeaves(np.float32(self.y - f), self.weights, np.float32(2))
        joint = calls.Joint(np.inf, calls.RatioPrior(2.0, 2.0)) if passes == EVERY_PASS else None
        if self.dispersion is not None:
            joint = None
            y, mean = np.exp(self.y / 3).round(), np.exp(f)
            leaves, passes = CountLeaves(y, mean, *np.float32([self.dispersion, 2]), False), (1, 2)
            if len(self.y) % 2:
                leaves = leaves._replace(mean=np.exp(f * self.weights), multiplier=self.weights)
        key = jax.random.key(self.rng.integers(2**31))
        given = self.bins, self.sorted, self.prior, leaves, passes, joint
        return jax.device_get(calls.sweep(key, start, *given))

    def run(self, count):
        forest, f = self.forest, np.zeros_like(self.y)
        for _ in range(count):
            end, *diagnostics = self.sweep(forest, f)
            forest, f = end.forest, f + end.change
        return end, f, *diagnostics


@settings(derandomize=True, database=None, deadline=None, max_examples=32)
@given(
    st.integers(0, 2**31),
    st.sampled_from([1, 7, 64, 333, calls.BLOCK_ROWS, 2 * calls.BLOCK_ROWS + 5]),
    st.sampled_from([1, 3, 20]),
    st.sampled_from([1, 3, 6, 12]),
    st.sampled_from([1, 9, 31, 32, 254, 255, 1001]),
    st.sampled_from([None, None, None, 0.0, 0.5]),
)
def test_the_loop_keeps_its_caches_equal_to_a_recomputation(
    seed, rows, trees, depth, most, dispersion
):
    problem = Problem(seed, rows, trees, depth, most, dispersion)
    end, f, by_variable, statistics = problem.run(25)
    packed = PackedForests.pack(end.forest)
    forests.check({"forest": packed}, {}, {"forest": problem.prior})
    np.testing.assert_allclose(f, Boxes.of(packed)(problem.bins), atol=1e-4)
    np.testing.assert_array_equal(packed.unpack().value, end.forest.value)

    rules = end.forest.rules
    split = rules.high > 0
    for cached, weights in zip(by_variable, (None, end.acceptance[split]), strict=True):
        np.testing.assert_allclose(
            cached, np.bincount(rules.variable[split], weights, 5), rtol=1e-4
        )
    nodes = np.arange(2**depth)
    depths = (split * (depth - np.log2((nodes & -nodes).clip(1)))).max(1)
    shape = packed.num_leaves.mean(), depths.mean(), np.mean(depths == depth)
    np.testing.assert_allclose(
        statistics[2 if dispersion is not None else len(PASSES) :][:3], shape, rtol=1e-6
    )

    order, starts = jax.device_get(problem.sorted)
    for block, start in enumerate(range(0, rows, calls.BLOCK_ROWS)):
        in_block = np.s_[:, start : start + calls.BLOCK_ROWS]
        np.testing.assert_array_equal(
            order[in_block], np.argsort(problem.bins[in_block], kind="stable")
        )
        counts = [np.bincount(k, minlength=problem.prior.num_bins) for k in problem.bins[in_block]]
        np.testing.assert_array_equal(np.diff(starts[:, block]), counts)


@pytest.mark.parametrize("seed", range(5))
def test_the_loop_refuses_or_survives_any_damage(seed):
    problem = Problem(seed, most=40, dispersion=0.5 if seed == 4 else None)
    end, f, *_ = problem.run(30)
    rng, refused = problem.rng, 0
    wild = [-(2**31), -1, 0, 1, 2, 3, 5, 41, 64, 255, 70_000, 2**31 - 1]
    for _ in range(400):
        forest = jax.tree.map(np.array, end.forest)
        arrays = jax.tree.leaves(forest)
        target = arrays[rng.integers(len(arrays))]
        where = rng.random(target.shape) < rng.choice([0.02, 0.3])
        values = [np.nan, np.inf, -1e38] if target.dtype.kind == "f" else wild
        target[where] = rng.choice(values, where.sum()).astype(target.dtype)
        try:
            problem.sweep(forest, f)
        except (JaxRuntimeError, ValueError) as error:
            refused += "The forest is damaged" in str(error)
    assert 50 < refused < 400


@pytest.mark.parametrize("passes", [*zip(EVERY_PASS), EVERY_PASS], ids=str)
def test_each_move_of_the_loop_refuses_a_cut_beyond_its_ancestors(passes):
    """Each cut is one that its column has, so only the path to it can be wrong."""
    problem = Problem(1, num_rows=300, most=40)
    end, f, *_ = problem.run(30)
    rules, refusals = end.forest.rules, []
    movable = (rules.high > 0) & ~problem.prior.unordered[rules.variable]
    for _ in range(100):
        chosen = movable & (problem.rng.random(movable.shape) < 0.3)
        high = np.where(chosen, problem.rng.integers(1, 41, movable.shape, np.int32), rules.high)
        moved = rules._replace(high=high, variable=rules.variable * ~chosen)
        forest = replace(end.forest, rules=moved)
        try:
            forests.check({"forest": PackedForests.pack(forest)}, {}, {"forest": problem.prior})
        except ValueError:
            with pytest.raises((JaxRuntimeError, ValueError), match="beyond its ancestors"):
                problem.sweep(forest, f, passes)
            refusals.append(True)
        else:
            problem.sweep(forest, f, passes)
    assert 10 < len(refusals) < 100


@pytest.mark.parametrize("seed", range(3))
def test_the_loop_refuses_or_survives_any_data_and_prior(seed):
    problem = Problem(seed, most=40, dispersion=0.5 if seed == 2 else None)
    end, f, *_ = problem.run(30)
    rng, survived = problem.rng, 0
    names = "split_prob", "variable_prob", "num_cuts", "unordered"

    def damaged(values):
        wild = [np.nan, np.inf, -1, 0, 1, 1e38] if values.dtype.kind == "f" else [0, 1, 2, 39]
        where = rng.random(values.shape) < 0.3 * (rng.random() < 0.3)
        return np.where(where, rng.choice(wild, values.shape), values).astype(values.dtype)

    for _ in range(200):
        other = copy.copy(problem)
        other.y, other.weights, other.bins = map(damaged, (other.y, other.weights, other.bins))
        prior = {name: damaged(getattr(other.prior, name)) for name in names}
        other.prior = replace(other.prior, **prior)
        with library.LOCAL_TRACE(True):
            other.sorted = calls.sort_rows(other.bins, other.prior.num_bins)
        with np.errstate(all="ignore"), suppress(JaxRuntimeError, ValueError):
            other.sweep(end.forest, f)
            survived += 1
    assert 50 < survived < 200


def test_the_loop_refuses_a_table_that_does_not_fit_its_prior():
    problem = Problem(1)
    with (
        pytest.raises((JaxRuntimeError, ValueError), match="bin is beyond"),
        library.LOCAL_TRACE(True),
    ):
        jax.block_until_ready(calls.sort_rows(problem.bins, 5))
    problem.prior = replace(problem.prior, num_cuts=10 * problem.prior.num_cuts)
    with pytest.raises((JaxRuntimeError, ValueError), match="too many cuts"):
        problem.run(1)


def test_the_loop_draws_standard_normals_into_the_tails():
    problem = Problem(0, num_rows=1, num_trees=100_000, depth=1)
    problem.weights[:], problem.prior = 0, replace(problem.prior, split_prob=np.zeros(1, "f"))
    ends = [problem.sweep(problem.forest, 0, (0,))[0] for _ in range(10)]
    # Over-relaxed from its mean, a leaf has 0.6 of its standard deviation.
    scores = np.concatenate([end.forest.value[:, 0] for end in ends]) * 2**0.5 / 0.6
    assert stats.kstest(scores, "norm").pvalue > 1e-4
    assert stats.kstest(abs(scores[abs(scores) > 3]), stats.truncnorm(3, np.inf).cdf).pvalue > 1e-4


@pytest.mark.parametrize("path", native.variants()[:-1])
def test_the_variants_differ_only_in_rounding(path):
    fastest = Problem(1, 333).run(3)[0]
    with native.using(path):
        other = Problem(1, 333).run(3)[0]
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), fastest, other)


def test_a_fit_says_which_kernel_ran_and_goes_on_under_the_other(fit, table, monkeypatch):
    assert fit.idata.sample_stats["forest_native"].all()
    monkeypatch.setenv(library.SWITCH, "1")
    longer = fit.extend(400)
    ran = longer.idata.sample_stats["forest_native"]
    assert ran[:, :100].all()
    assert not ran[:, 100:].any()
    draws = longer.predict_draws(table[0])
    assert rmse(draws[:, 100:].mean(["chain", "draw"]), fit.predict(table[0])) < 0.12
    assert rmse(longer.predict(table[0]), truth(table[0])) < 0.35


@pytest.mark.thorough
def test_a_model_in_float64_runs_natively_in_any_units(table):
    def model(X, unit, y):
        f = bnp.forest("f", X, num_trees=20, scale=4 * unit)
        numpyro.sample("y", dist.Normal(f, 0.5 * unit), obs=y)

    X, y = table
    with jax.enable_x64(True):
        fit = bnp.sample(model, X, 1e-25, y * 1e-25, **QUICK)
    assert fit.idata.sample_stats["f_native"].all()
    assert rmse(fit.idata.posterior["f"].mean(["chain", "draw"]) * 1e25, truth(X)) < 0.35


@pytest.mark.slow  # .ci/installs tries an install without a compiler
@pytest.mark.parametrize("content", [None, b"not a library"])
def test_without_a_library_that_loads_a_fit_says_so_once(content, tmp_path):
    for path in build.FOLDER.glob("[!f]*.*"):
        shutil.copy(path, tmp_path)
    if content:
        (tmp_path / build.file_name("portable")).write_bytes(content)
    script = (
        "import pathlib, sys; from bayesnp.kernels.forest.native import build\n"
        "build.FOLDER = pathlib.Path(sys.argv[1]); from tests.helpers import *\n"
        "fits = [quick_fit(*mixed_table()) for _ in range(2)]\n"
        "assert not fits[1].idata.sample_stats['forest_native'].any()"
    )
    command = [sys.executable, "-W", "always", "-c", script, tmp_path]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stderr
    assert said.count("native forest loop is missing") == 1
    assert ("did not load" if content else "was not built") in said
    assert "install GCC or Clang" in said


def test_without_a_compiler_the_build_says_why(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", str(tmp_path / "none"))
    with pytest.raises(build.BuildError, match="did not start"):
        build.compile_all(tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_every_depth_and_width_of_bins_runs_natively(table):
    fit = bnp.BART(num_trees=5, max_depth=12, num_cuts=300).fit(*table, **QUICK)
    assert fit.idata.sample_stats["forest_native"].all()
    assert rmse(fit.predict(table[0]), truth(table[0])) < 2 * rmse(
        quick_fit(*table).predict(table[0]), truth(table[0])
    )


@pytest.mark.thorough
def test_bins_too_wide_for_the_loop_run_in_jax():
    X = pd.DataFrame({"id": pd.Categorical(range(66_000))})
    with pytest.warns(bnp.BayesnpWarning, match="66,000 levels"):
        fit = bnp.BART(2).fit(X, np.arange(66_000.0), **QUICK | {"num_warmup": 2, "num_samples": 2})
    assert not fit.idata.sample_stats["forest_native"].any()


@pytest.mark.sanitized
@pytest.mark.parametrize("path", native.variants())
def test_the_sanitizers_and_the_compiler_find_nothing(path, tmp_path):
    checks = (
        "-Og -g1 -UNDEBUG -D_GLIBCXX_ASSERTIONS -fsanitize=address,undefined,float-cast-overflow"
    )
    warnings = "-fno-sanitize-recover=all -Wall -Wextra -Wshadow -Werror"
    flags = [*f"{checks} {warnings}".split(), *build.VARIANTS[path.name.split("-")[1]]]
    build.compile_library(built := tmp_path / path.name, flags)
    runtimes = (
        subprocess.check_output(["c++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    )
    env = {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    env |= {"SANITIZED_LIBRARY": str(built)}
    command = [sys.executable, "-m", "pytest", "-qs", __file__, "-k", "the_loop and not too_wide"]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[:5000]
    assert "skipped" not in done.stdout
