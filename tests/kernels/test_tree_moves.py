"""Each move against the posterior of one tree, enumerated here from the model's definition.

A correct move fails a case with probability about 2 × LEVEL.
"""

import itertools
import math
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from bayesnp.kernels.forest import plan, sets
from bayesnp.kernels.forest.backfit import PASSES, Backfitter, Conditional, find_slots
from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.forest.native import library
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Backfit, Forest, Rules
from bayesnp.models.distributions.forests import ForestPrior
from bayesnp.runtime.jit import Jit
from tests import native
from tests.helpers import OPTIMISED
from tests.joint import Fault, fault_number, injected

LEVEL, DRAWS, STEPS, SLOTS, LEAF_SCALE = 1e-4, 40_000, 4, 8, 0.8
# Columns: few cuts with missing values; single levels; sets of levels; more cuts and levels than
# a window holds.
NUM_CUTS, UNORDERED, IN_SETS = [2, 3, 4, 11, 9], [False, True, True, False, True], 2
_rng = np.random.default_rng(0)
BINS = np.uint8(
    [_rng.integers(low, top + 1, 19) for low, top in [(0, 3), (0, 3), (1, 4), (0, 12), (1, 9)]]
)
Y = np.float32(_rng.normal(0.3, 0.9, 19))
PRECISION = np.float32(_rng.uniform(0.4, 1.6, 19))

# The chance of a split by depth, and of each predictor.
CASES = {
    "mixed": ([0.8, 0.6, 0], [0.6, 0.4, 0, 0, 0]),
    "deep": ([0.9, 0.6, 0.4], [1, 0, 0, 0, 0]),
    "sets": ([0.8, 0.5, 0], [0.3, 0, 0.7, 0, 0]),
    "twins": ([0.95, 0.9, 0], [0.85, 0.15, 0, 0, 0]),
    "twin sets": ([0.95, 0.9, 0], [0.8, 0, 0.2, 0, 0]),
    "wide": ([0.8, 0.5, 0], [0, 0, 0, 0.7, 0.3]),
}


def rules_of(variable, cuts):
    """Yield each rule as (variable, low, high, set), its probability, and its bins on the left."""
    count = NUM_CUTS[variable]
    levels = range(1, count + 1)
    if variable == IN_SETS:
        for size in range(1, count):
            for left in itertools.combinations(levels, size):
                yield (
                    (variable, 2, 1, sum(1 << k for k in left)),
                    1 / (count - 1) / math.comb(count, size),
                    left,
                )
    elif UNORDERED[variable]:
        yield from (((variable, k, k, 0), 1 / count, [k]) for k in levels)
    else:
        for low, cut in itertools.product((0, 1), options := cuts or levels):
            yield (variable, low, cut, 0), 1 / 2 / len(options), range(low, cut + 1)


def subtrees(case, depth=0, start=0, cuts=None, rows=tuple(range(19))):
    """Yield each subtree as its probability, its rules by node, and its rows by slot.

    A case has one ordered predictor, whose open cuts are `cuts`.
    """
    split_prob, variable_prob = CASES[case]
    chance = split_prob[depth] if depth < 3 else 0
    yield 1 - chance, {}, {start: rows}
    if not chance:
        return
    node, used = start + (SLOTS >> depth + 1), np.flatnonzero(variable_prob)
    if cuts is None:
        cuts = range(1, 1 + next(NUM_CUTS[k] for k in used if not UNORDERED[k]))
    for variable in used:
        for rule, prob, bins in rules_of(variable, cuts):
            left = tuple(i for i in rows if BINS[variable, i] in bins)
            right = tuple(i for i in rows if i not in left)
            below = tuple(c for c in cuts if UNORDERED[variable] or c < rule[2])
            above = tuple(c for c in cuts if UNORDERED[variable] or c > rule[2])
            sides = (
                subtrees(case, depth + 1, start, below, left),
                subtrees(case, depth + 1, node, above, right),
            )
            for a, b in itertools.product(*sides):
                rule_prob = chance * variable_prob[variable] * prob
                yield rule_prob * a[0] * b[0], {node: rule} | a[1] | b[1], a[2] | b[2]


@cache
def leaf_posterior(rows):
    """The log evidence of a leaf's rows, and the mean and sd of its value."""
    y, precision = Y[list(rows)], PRECISION[list(rows)]
    covariance = np.diag(1 / precision) + LEAF_SCALE**2
    evidence = stats.multivariate_normal(cov=covariance).logpdf(y) if rows else 0.0
    total = precision.sum() + LEAF_SCALE**-2
    return evidence, precision @ y / total, total**-0.5


class Enumeration:
    def __init__(self, case):
        trees = list(subtrees(case))
        self.rules = np.zeros((len(trees), 4, SLOTS), np.int32)
        leaves = np.zeros((3, len(trees), SLOTS))
        for number, (_, rules, slots) in enumerate(trees):
            for node, rule in rules.items():
                self.rules[number, :, node] = rule
            for slot, rows in slots.items():
                leaves[:, number, slot] = leaf_posterior(rows)
        evidence, self.mean, self.sd = leaves
        self.prior = np.array([tree[0] for tree in trees])
        self.posterior = self.prior * np.exp(evidence.sum(1))
        self.posterior /= self.posterior.sum()
        self.numbers = {rules.tobytes(): number for number, rules in enumerate(self.rules)}
        split_prob, variable_prob = map(np.float32, CASES[case])
        self.words = int(variable_prob[IN_SETS] > 0)
        in_sets = np.arange(len(BINS)) == IN_SETS if self.words else None
        columns = variable_prob, np.int32(NUM_CUTS), np.array(UNORDERED)
        self.tree_prior = TreePrior(split_prob, *columns, 1, 13, False, in_sets, self.words)

    def forests(self, numbers, value):
        *spans, levels = self.rules[numbers, :, None].swapaxes(0, 1)
        levels = np.uint32(levels[..., None]) if self.words else None
        return Forest(Rules(*spans, levels), np.float32(value[:, None]))

    def identify(self, forests):
        *spans, levels = jax.device_get(forests.rules)
        levels = np.int32(levels[..., 0]) if self.words else 0 * spans[0]
        rules = np.stack([*spans, levels], axis=1)[:, :, 0]
        return np.array([self.numbers[tree.tobytes()] for tree in rules])


enumeration = cache(Enumeration)


def fit_of_counts(numbers, probs):
    """The chi-squared p-value, with rare trees pooled into cells that expect ten draws."""
    order = np.argsort(probs)
    expected = probs[order] * len(numbers)
    cells = np.unique(np.cumsum(expected) // 20, return_inverse=True)[1]
    observed = np.bincount(cells, np.bincount(numbers, minlength=len(probs))[order])
    return stats.chisquare(observed, np.bincount(cells, expected)).pvalue


FAULTS = {
    "no proposal ratio": Fault(plan, "log_pick_odds", lambda right, *args: 0.0),
    "likelihood halved": Fault(
        NormalLeaves, "row_log_likelihood", lambda right, *args: right(*args) / 2
    ),
    "sides drawn by fair coins": Fault(
        sets, "side_noise", lambda right, key, levels, count: right(key, 0 * levels + 6, count)
    ),
    "no leaf normaliser": Fault(
        NormalLeaves,
        "log_marginal",
        lambda right, self, sums, value: (
            right(self, sums, value) + jnp.log1p(sums[1] / self.leaf_precision) / 2
        ),
    ),
}


@cache
def compiled(move, path):
    """The move in JAX or, given its `path`, by a native library."""

    def run(active, prior, key, forest):
        bins = jnp.asarray(BINS)
        leaves = NormalLeaves(Y - forest(bins), PRECISION, jnp.float32(LEAF_SCALE**-2))
        with native.using(path) if path else injected(FAULTS, active):
            end, _ = moves(move, bool(path), key, forest, bins, prior, leaves, STEPS)
        drift = abs(end.forest(bins) - forest(bins) - end.change).max()
        agree = bool(path) or jnp.array_equal(end.slots, find_slots(end.forest, bins))
        return end.forest, drift, agree

    return Jit(jax.vmap(run, (None, None, 0, 0)), options=OPTIMISED)


def moves(move, natively, key, forest, bins, prior, leaves, count):
    """The last state, and the forest after each step."""
    backfit = Backfitter((move,), natively)
    caches = backfit.caches(forest, bins, prior)

    def step(state, keys):
        end = backfit(keys, state, bins, caches["sorted"], Conditional(prior, leaves)).end
        return end, end.forest

    start = Backfit(forest, caches["slots"], jnp.ones_like(forest.value), 0 * leaves.residual)
    return jax.lax.scan(step, start, jax.random.split(key, (count, 1)))


def apply(move, case, fault=None, path=None):
    """Move exact posterior draws. Return the p-values of the trees and of their leaves."""
    exact, rng = enumeration(case), np.random.default_rng(0)
    start = rng.choice(len(exact.posterior), DRAWS, p=exact.posterior)
    forests = exact.forests(start, rng.normal(exact.mean[start], exact.sd[start]))
    keys = jax.random.split(jax.random.key(0), DRAWS)
    moved, drift, slots_agree = compiled(move, path)(
        np.int32(fault_number(FAULTS, fault)), exact.tree_prior, keys, forests
    )
    assert drift.max() < 1e-5
    assert slots_agree.all()
    end = exact.identify(moved)
    assert np.mean(end != start) > 0.1
    is_leaf = exact.sd[end] > 0
    scores = (np.asarray(moved.value)[:, 0] - exact.mean[end])[is_leaf] / exact.sd[end][is_leaf]
    return fit_of_counts(end, exact.posterior), stats.kstest(scores, "norm").pvalue


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("move", PASSES)
@pytest.mark.thorough
def test_a_move_keeps_the_posterior(move, case):
    assert min(apply(move, case)) > LEVEL


@pytest.mark.parametrize(
    ("move", "case", "fault"),
    [
        *itertools.product(
            ["grow_prune", "informed"], ["mixed"], ["no proposal ratio", "no leaf normaliser"]
        ),
        *itertools.product(
            ["change", "swap"], ["mixed"], ["no leaf normaliser", "likelihood halved"]
        ),
        ("recut", "mixed", "likelihood halved"),
        ("recut", "sets", "sides drawn by fair coins"),
    ],
)
@pytest.mark.thorough
def test_an_injected_fault_is_rejected(move, case, fault):
    assert apply(move, case, fault)[0] < LEVEL


@pytest.mark.thorough
@native.needs_native
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("move", PASSES)
def test_a_native_move_keeps_the_posterior(move, case):
    assert min(apply(move, case, path=library.runnable()[-1])) > LEVEL


@pytest.mark.thorough
@native.needs_native
@pytest.mark.parametrize("path", native.variants()[:-1])
def test_the_other_variants_keep_the_posterior(path):
    assert min(apply("informed", "wide", path=path)) > LEVEL


@pytest.mark.thorough
@native.needs_native
@pytest.mark.parametrize(
    ("move", "case", "fault"),
    [
        ("informed", "mixed", "no proposal ratio"),
        ("informed", "wide", "window summed and not averaged"),
        ("informed", "sets", "fair coins for the sides"),
        ("informed", "sets", "no leaf normaliser"),
        ("recut", "wide", "window centred"),
        ("recut", "mixed", "gains halved"),
        ("recut", "mixed", "cuts below ignored"),
        ("swap", "twins", "twins counted once"),
        ("swap", "twin sets", "twins counted once"),
        ("change", "mixed", "reroute's gain halved"),
    ],
)
def test_a_fault_injected_in_a_native_move_is_rejected(move, case, fault):
    with native.injected(fault):
        assert apply(move, case, path=native.faulty_library())[0] < LEVEL


@pytest.mark.thorough
@pytest.mark.parametrize("case", CASES)
def test_the_forest_site_has_the_enumerated_prior(case):
    exact = enumeration(case)
    site = ForestPrior(jax.device_put(exact.tree_prior), dist.Normal(0.0, LEAF_SCALE))
    assert exact.prior.sum() == pytest.approx(1)

    every = exact.forests(np.arange(len(exact.prior)), exact.mean)
    leaves = (stats.norm.logpdf(exact.mean, 0, LEAF_SCALE) * (exact.sd > 0)).sum(1)
    log_prob = jax.jit(ForestPrior.log_prob)(site, every)
    np.testing.assert_allclose(log_prob, np.log(exact.prior) + leaves, rtol=1e-5)

    drawn = jax.jit(ForestPrior.sample, static_argnums=2)(site, jax.random.key(0), (DRAWS,))
    assert fit_of_counts(exact.identify(drawn), exact.prior) > LEVEL


@pytest.mark.thorough
@pytest.mark.parametrize("natively", [False, pytest.param(True, marks=native.needs_native)])
def test_float32_holds_at_many_rows_and_a_strong_signal(natively):
    """Leaves 100 noise units apart at 100,000 rows. A change can only mirror the split."""
    rows, precision, tries = 100_000, np.float32(1.1e4), 200
    bins = np.uint8(1 + (np.arange(rows) < 300))[None]
    y = np.float32(bins[0] - 1.5 + np.random.default_rng(0).normal(0, precision**-0.5, rows))
    prior = TreePrior(np.float32([0.9]), np.float32([1]), np.int32([2]), np.array([True]), 1, 8)
    forest = Forest(Rules(*np.int32([[[0, 0]], [[0, 1]], [[0, 1]]])), np.float32([[-0.5, 0.5]]))

    @partial(jax.jit, static_argnums=0)
    def run(move, bins, prior):
        leaves = NormalLeaves(y - forest(bins), jnp.full(rows, precision), jnp.float32(1))
        with library.LOCAL_TRACE(True):
            drawn = moves(move, natively, jax.random.key(0), forest, bins, prior, leaves, tries)[1]
        return drawn(bins[:, :1])[:, 0], drawn.rules.high[:, 0, 1]

    for move in "change", "informed":
        values, levels = run(move, bins, prior)
        scores = (values - y[:300].mean(dtype=float)) * np.sqrt(300 * precision)
        assert stats.kstest(scores, "norm").pvalue > LEVEL
        if move == "change":
            assert stats.binomtest(np.count_nonzero(np.diff(levels)), tries - 1).pvalue > LEVEL
