"""Each move against the posterior of one tree, enumerated here from the model's definition.

A sound move fails a case with probability about 2 × LEVEL.
"""

import itertools
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from bayesnp.kernels.forest import plan
from bayesnp.kernels.forest.block import PASSES, find_slots
from bayesnp.kernels.forest.leaves import NormalLeaves
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.forest.trees import Backfit, Forest, Rules
from bayesnp.models.forest_prior import ForestPrior
from tests.joint import Fault, fault_number, planted

LEVEL, DRAWS, STEPS, SLOTS, LEAF_SCALE = 1e-4, 40_000, 4, 8, 0.8
BINS = np.uint8([[0, 1, 1, 2, 3, 3], [1, 2, 3, 1, 0, 2]])
Y = np.float32([1.2, -0.8, -0.2, 0.5, 1.5, 0.3])
PRECISION = np.float32([2, 1, 3, 1.5, 2, 1])
NUM_CUTS, UNORDERED = [2, 3], [False, True]

# The chance of a split by depth, and of each predictor.
CASES = {"mixed": ([0.8, 0.6, 0], [0.6, 0.4]), "deep": ([0.9, 0.6, 0.4], [1, 0])}


def subtrees(case, depth=0, start=0, cuts=(1, 2), rows=tuple(range(6))):
    """Yield each subtree as its probability, its rules by node, and its rows by slot."""
    split_prob, variable_prob = CASES[case]
    chance = split_prob[depth] if depth < 3 else 0
    yield 1 - chance, {}, {start: rows}
    if not chance:
        return
    node, options = start + (SLOTS >> depth + 1), cuts or (1, 2)
    rules = [
        ((0, low, cut), variable_prob[0] / 2 / len(options)) for cut in options for low in (0, 1)
    ]
    rules += [((1, level, level), variable_prob[1] / 3) for level in (1, 2, 3)]
    for (variable, low, high), prob in rules:
        left = tuple(i for i in rows if low <= BINS[variable, i] <= high)
        right = tuple(i for i in rows if i not in left)
        below = tuple(c for c in cuts if variable or c < high)
        above = tuple(c for c in cuts if variable or c > high)
        sides = (
            subtrees(case, depth + 1, start, below, left),
            subtrees(case, depth + 1, node, above, right),
        )
        for a, b in itertools.product(*sides) if prob else ():
            yield (
                chance * prob * a[0] * b[0],
                {node: (variable, low, high)} | a[1] | b[1],
                a[2] | b[2],
            )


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
        self.rules = np.zeros((len(trees), 3, SLOTS), np.int32)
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
        self.tree_prior = TreePrior(
            split_prob, variable_prob, np.int32(NUM_CUTS), np.array(UNORDERED), 1, 4
        )

    def forests(self, numbers, value):
        return Forest(
            Rules(*self.rules[numbers, :, None].swapaxes(0, 1)), np.float32(value[:, None])
        )

    def identify(self, forests):
        rules = np.stack(forests.rules, axis=1)[:, :, 0]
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
    "no leaf normaliser": Fault(
        NormalLeaves,
        "log_marginal",
        lambda right, self, sums, value: (
            right(self, sums, value) + jnp.log1p(sums[1] / self.leaf_precision) / 2
        ),
    ),
}


@cache
def compiled(move):
    def run(active, prior, key, forest):
        bins = jnp.asarray(BINS)
        leaves = NormalLeaves(Y - forest(bins), PRECISION, jnp.float32(LEAF_SCALE**-2))
        start = Backfit(forest, find_slots(forest, bins), jnp.ones((1, SLOTS)), jnp.zeros(len(Y)))
        with planted(FAULTS, active):
            end, _ = jax.lax.scan(
                lambda state, key: PASSES[move](key, state, bins, prior, leaves),
                start,
                jax.random.split(key, STEPS),
            )
        drift = abs(end.forest(bins) - forest(bins) - end.change).max()
        return end.forest, drift, jnp.array_equal(end.slots, find_slots(end.forest, bins))

    return jax.jit(jax.vmap(run, (None, None, 0, 0)))


def apply(move, case, fault=None):
    """Move exact posterior draws. Return the p-values of the trees and of their leaves."""
    exact, rng = enumeration(case), np.random.default_rng(0)
    start = rng.choice(len(exact.posterior), DRAWS, p=exact.posterior)
    forests = exact.forests(start, rng.normal(exact.mean[start], exact.sd[start]))
    keys = jax.random.split(jax.random.key(0), DRAWS)
    moved, drift, slots_agree = compiled(move)(
        fault_number(FAULTS, fault), exact.tree_prior, keys, forests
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
def test_a_move_keeps_the_posterior(move, case):
    assert min(apply(move, case)) > LEVEL


@pytest.mark.parametrize(
    ("move", "fault"),
    [
        *itertools.product(["grow_prune", "informed"], ["no proposal ratio", "no leaf normaliser"]),
        *itertools.product(["change", "swap"], ["no leaf normaliser", "likelihood halved"]),
        ("recut", "likelihood halved"),
    ],
)
def test_a_planted_error_is_rejected(move, fault):
    assert apply(move, "mixed", fault)[0] < LEVEL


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


def test_float32_holds_at_many_rows_and_a_strong_signal():
    """Leaves 100 noise units apart at 100,000 rows. A change can only mirror the split."""
    rows, precision, tries = 100_000, np.float32(1.1e4), 200
    bins = np.uint8(1 + (np.arange(rows) < 300))[None]
    y = np.float32(bins[0] - 1.5 + np.random.default_rng(0).normal(0, precision**-0.5, rows))
    prior = TreePrior(np.float32([0.9]), np.float32([1]), np.int32([2]), np.array([True]), 1, 8)
    forest = Forest(Rules(*np.int32([[[0, 0]], [[0, 1]], [[0, 1]]])), np.float32([[-0.5, 0.5]]))

    @partial(jax.jit, static_argnums=0)
    def run(move, bins, prior):
        leaves = NormalLeaves(y - forest(bins), jnp.full(rows, precision), jnp.float32(1))

        def step(state, key):
            state, rate = PASSES[move](key, state, bins, prior, leaves)
            return state, (state.forest(bins[:, :1])[0], state.forest.rules.high[0, 1], rate)

        start = Backfit(forest, find_slots(forest, bins), jnp.ones((1, 2)), jnp.zeros(rows))
        return jax.lax.scan(step, start, jax.random.split(jax.random.key(0), tries))[1]

    for move in "change", "informed":
        values, levels, _ = run(move, bins, prior)
        scores = (values - y[:300].mean(dtype=float)) * np.sqrt(300 * precision)
        assert stats.kstest(scores, "norm").pvalue > LEVEL
        if move == "change":
            assert stats.binomtest(np.count_nonzero(np.diff(levels)), tries - 1).pvalue > LEVEL
