"""The joint-distribution (Geweke) test of ordered classes."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayesnp.kernels.clusters import ordered_atoms
from bayesnp.kernels.clusters.sticks import Gamma
from bayesnp.kernels.target import draw_sites
from bayesnp.models.ranking import group_effects, ordered_classes
from bayesnp.models.ranking import ordered_classes_sampler as ordered
from bayesnp.models.ranking.class_strengths import class_counts
from tests.joint import Fault, JointTest, cases

F = np.float32
GROUP = np.int32([0, 0, 0, 1, 2, 2, 3, 3])


def ordered_data(factor, predictors, effects=False, atoms=3, probit=False):
    seen = np.random.default_rng(0).random((8, 3 if factor else 1)) < 0.85
    gamma = Gamma(F(3), F(2))
    prior = ordered_classes.Prior(
        gamma, gamma, gamma, F(1), None if factor else F(0.2), np.zeros((4, atoms), F)
    )
    X = {}
    if effects:
        spreads = None if probit else F([0.1, 0.3, 0.7])
        prior = prior._replace(effects=ordered_classes.Effects(F([0.2, 0.7, 2]), spreads))
        X = {"X": F(np.random.default_rng(1).normal(0, 0.5, (8, 2)))}
    return X | {
        "group": GROUP,
        "predictors": F([[-1, 0.5], [0, 1], [1, -1], [0.5, 0]])[:, : 2 * predictors],
        "seen": seen,
        "binary": np.array([probit, True, True])[: seen.shape[1]],
        "prior": prior,
    }


def ordered_statistics(sites, data):
    classes, atoms = sites["classes"], jnp.cumsum(sites["steps"], axis=0)
    residuals = sites["score"] - ordered_classes.centers(sites, data)
    mean, precision = ordered_classes.measurement(sites, data, sites["score"])
    logits = jax.nn.log_softmax(sites["log_strengths"] + data["predictors"] @ sites["slopes"].T)
    names = (
        "concentration",
        "atom_concentration",
        "kernel_concentration",
        "tie",
        "step_sharpness",
        "base_mean",
        "base_precision",
        "offset_level",
        "spread_level",
        "pivot",
    )
    scalars = {name: sites[name] for name in names if name in sites} | {
        "first class": classes[0],
        "order": jnp.sign(classes[0] - classes[2]),
        "classes": jnp.sum(class_counts(sites) > 0),
        "own weights": logits[np.arange(4), classes].sum(),
        "total strength": jax.nn.logsumexp(sites["log_strengths"]),
        "ties": jnp.sum(sites["steps"] == 0),
        "used ties": jnp.sum(sites["steps"][:, sites["atom"][0]] == 0),
        "first step": sites["steps"][1, sites["atom"][0]],
        "lowest atom": atoms[0, sites["atom"][0]],
        "order of atoms": jnp.min(jnp.diff(atoms, axis=0)) + atoms[-1, 0],
        "scores": residuals**2 @ ordered_classes.score_precisions(sites, data),
        "fit": jnp.sum(data["seen"] * precision * (sites["latent"] - mean) ** 2),
    }
    for name, label in ("atom_log_weights", "atom"), ("kernels", "kernel"):
        if name in sites:
            scalars[label] = sites[name][sites[label][0]]
    for name, kind in ("offsets", "offset"), ("log_spreads", "spread"):
        if name in sites:
            sd = jnp.asarray(getattr(data["prior"].effects, f"{kind}_sds"))[sites[f"{kind}_level"]]
            scalars[f"size of {name}"] = jnp.sum((sites[name] / sd) ** 2)
    vectors = {"loadings", "intercepts", "group_sharpness"}
    for name in (vectors | {"offsets", "coefficients", "log_spreads"}) & sites.keys():
        scalars |= {f"first of {name}": sites[name][0], f"last of {name}": sites[name][-1]}
    for name in {"outcome_sharpness", "loading_sharpness"} & sites.keys():
        scalars[name] = sites[name].ravel()[0]
    return scalars | ({"slope": sites["slopes"][classes[0], 0]} if sites["slopes"].size else {})


def ordered_test(factor, predictors):
    fault = Fault(ordered_atoms, "log_slab", lambda right, *args: right(*args) - np.log(2))
    data = ordered_data(factor, predictors)
    return JointTest(
        lambda: ordered.sampler(factor), data, ordered_statistics, {"injected": fault}, 4000, 6
    )


def offsets_test(factor, predictors, atoms, probit=False):
    fault = Fault(group_effects, "log_marginal", lambda right, means, v: right(means / 2, v))
    data = ordered_data(factor, predictors, True, atoms, probit)
    make = partial(ordered.sampler, factor, True, atoms > 1)
    return JointTest(make, data, ordered_statistics, {"injected": fault}, 4000, 6)


TESTS = {
    "offsets": lambda: offsets_test(False, False, 3),
    "offsets with one atom": lambda: offsets_test(False, True, 1),
    "offsets with a binary outcome": lambda: offsets_test(False, False, 1, probit=True),
    "offsets in the factor model": lambda: offsets_test(True, True, 3),
    "one outcome": lambda: ordered_test(False, False),
    "one outcome with predictors": lambda: ordered_test(False, True),
    "factor model": lambda: ordered_test(True, False),
    "factor model with predictors": lambda: ordered_test(True, True),
}
NAMES = cases(TESTS, ["offsets"], ["offsets with a binary outcome", "offsets in the factor model"])


@cache
def joint(name):
    return TESTS[name]()


@pytest.mark.parametrize("name", NAMES)
def test_the_sweep_keeps_the_joint_distribution(name):
    assert joint(name).failures() == {}


@pytest.mark.parametrize("name", NAMES)
def test_an_injected_fault_is_rejected(name):
    assert joint(name).failures("injected")


def test_prior_draws_are_ordered_and_match_equations_3_5_and_3_6():
    data, count, alpha = ordered_data(False, False), 40_000, 1.5

    def draw(key):
        sites = draw_sites(ordered_classes.ordered_classes, key, data, {"concentration": F(alpha)})
        return sites["classes"], sites["steps"]

    classes, steps = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), count))
    assert steps[:, 1:].min() == 0
    error = 4 * 0.5 / count**0.5
    assert np.mean(classes[:, 0] == classes[:, 1]) == pytest.approx(
        (1 + alpha / 4) / (1 + alpha), abs=error
    )
    assert np.mean(classes[:, 0] < classes[:, 1]) == pytest.approx(
        alpha / (2 + 2 * alpha) * 3 / 4, abs=error
    )
