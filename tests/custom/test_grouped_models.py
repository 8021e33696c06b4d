"""Users' mixtures of grouped rows: stick-breaking by group, and hierarchical processes."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import bayesnp as bnp
from bayesnp.custom import sampling
from bayesnp.custom.planning import make_plan
from bayesnp.kernels.clusters import franchise
from bayesnp.models.custom import weight_blocks
from bayesnp.models.custom.form import Program
from tests.cases import SHORT, quietly
from tests.custom.examples import DOCS

WARD = np.array([0, 0, 0, 1, 1, 2, 0, 1])


def with_weights(declare):
    def model(ward, y=None):
        chances = declare(ward)
        labels = numpyro.sample("labels", dist.Categorical(**chances))
        numpyro.sample("y", dist.Normal(labels, 1.0), obs=y)

    return model


def own_sticks(ward):
    return {"logits": jnp.log(bnp.stick_breaking("weights", np.array([0.5, 1, 3]), 4)[ward])}


def about_sticks(ward, parameters=lambda similarity, shared: similarity * shared):
    shared = bnp.stick_breaking("shared", 2.0, 4)
    similarity = numpyro.sample("similarity", dist.Gamma(3.0, 1.0))
    with numpyro.plate("ward", 3):
        weights = numpyro.sample("weights", dist.Dirichlet(parameters(similarity, shared)))
    return {"probs": weights[ward]}


def nested(ward):
    classes = numpyro.sample("classes", dist.Categorical(jnp.ones(3) / 3).expand([3]))
    return about_sticks(
        classes[ward], lambda alpha, shared: alpha * jnp.arange(1, 4)[:, None] * shared
    )


WHOLE_SETS = {
    "indexed": (lambda w: w[WARD], True),
    "one set": (lambda w: w[1], True),
    "indexed twice, and scaled": (lambda w: w[WARD][WARD[:, None]] * WARD[:, None, None], True),
    "divided": (lambda w: w / WARD[:3, None], True),
    "tiled": (lambda w: jnp.tile(w, (2, 1)), True),
    "tiled within sets": (lambda w: jnp.tile(w, 2), False),
    "inverted": (lambda w: 2 / w, False),
    "transposed": (lambda w: w.T[WARD], False),
    "a column of each": (lambda w: w[:, WARD[:3]], False),
    "reversed": (lambda w: w[WARD, ::-1], False),
    "cut": (lambda w: w[WARD, :2], False),
    "across sets": (lambda w: w.ravel()[1:4], False),
    "scaled unevenly": (lambda w: w * jnp.arange(3.0), False),
    "shifted": (lambda w: w + 1, False),
    "squared": (lambda w: w * w, False),
}


@pytest.mark.parametrize("name", WHOLE_SETS)
def test_whole_sets_of_weights_are_told_from_all_else(name):
    function, expected = WHOLE_SETS[name]
    assert Program(function, jnp.ones((3, 3))).outputs[0].in_sets == expected


@pytest.mark.thorough
def test_parameters_that_are_no_multiple_of_the_sticks_are_left_to_nuts():
    model = with_weights(lambda ward: about_sticks(ward, lambda alpha, shared: alpha * shared + 1))
    blocks = bnp.plan(model, WARD, y=1.0 * WARD)["block"]
    assert blocks[["shared_log", "weights"]].tolist() == ["sticks, by nuts", "nuts"]


def test_a_hierarchy_whose_weights_would_underflow_under_nuts_warns():
    def summed_out(ward, y):
        chances = dist.Categorical(
            **about_sticks(ward, lambda alpha, shared: alpha * shared + 1e-6)
        )
        numpyro.sample("y", dist.MixtureSameFamily(chances, dist.Normal(jnp.arange(4.0))), obs=y)

    with pytest.warns(bnp.BayesnpWarning, match="'weights' is left to NUTS.*nothing added"):
        bnp.plan(summed_out, WARD, y=1.0 * WARD)


@pytest.mark.parametrize(
    "declare", [own_sticks, pytest.param(about_sticks, marks=pytest.mark.slow)]
)
def test_groups_that_are_numbered_from_one_are_refused(declare):
    def observed(ward):
        numpyro.sample("y", dist.Categorical(**declare(ward)), obs=WARD)

    with pytest.raises(bnp.InputError, match=r"3 sets of weights.*from 0"):
        bnp.plan(observed, WARD + 1)


CHECKED = {
    "own sticks": with_weights(own_sticks),
    "hierarchical": with_weights(about_sticks),
    "nested": with_weights(nested),
    "the page's sticks": DOCS["by_ward"],
    "the page's hierarchy": DOCS["hierarchical"],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHECKED)
def test_the_conjugate_blocks_pass(name, monkeypatch):
    plans = []
    spy = lambda *args, **how: plans.append(make_plan(*args, **how)) or plans[0]  # noqa: E731
    monkeypatch.setattr("bayesnp.custom.checking.make_plan", spy)
    report = bnp.check_sampler(CHECKED[name], WARD)
    assert report.passed, report
    assert set(plans[0].table["block"].drop("rates", errors="ignore")) <= {
        "labels",
        "sticks",
        "Dirichlet",
        "slice, collapsed",
    }


def a_table_for_each_row(key, queue, parameters, right=franchise.draw_tables):
    return right(key, queue._replace(in_cell=0 * queue.in_cell), parameters)


def one_concentration(key, counts, _, right=weight_blocks.draw_weights):
    return right(key, counts, 1.0)


FAULTS = {
    "own sticks": ("own sticks", weight_blocks, "draw_weights", one_concentration),
    "tables": ("hierarchical", franchise, "draw_tables", a_table_for_each_row),
    "collapsing": (
        "hierarchical",
        franchise,
        "log_evidence",
        lambda n, a: franchise.log_rising(a, n).sum(-1),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_an_injected_fault_is_caught(fault, monkeypatch):
    name, *patch_args = FAULTS[fault]
    monkeypatch.setattr(*patch_args)
    assert not bnp.check_sampler(CHECKED[name], WARD)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["by_ward", "hierarchical"])
def test_each_ward_gets_its_own_share_of_high_counts(name):
    rng, ward, shares = np.random.default_rng(0), np.arange(300) % 3, np.array([0.1, 0.5, 0.9])
    is_high = rng.random(300) < shares[ward]
    lengths = {"num_chains": 2, "num_warmup": 500, "seed": 0, "progress_bar": False}
    with quietly():
        fit = bnp.sample(DOCS[name], ward, y=rng.poisson(np.where(is_high, 30, 3)), **lengths)
    high_shares = (fit.posterior_predictive(np.arange(3))["y"] > 12).mean(["chain", "draw"])
    np.testing.assert_allclose(high_shares, np.bincount(ward, is_high) / 100, atol=0.05)


@pytest.mark.slow
def test_a_hierarchy_that_was_fitted_by_nuts_still_attaches_and_extends(tmp_path, monkeypatch):
    model, y = CHECKED["hierarchical"], 1.0 * WARD
    monkeypatch.setattr(
        sampling, "make_plan", lambda *a, **k: make_plan(*a, **k, hierarchies=False)
    )
    with quietly():
        bnp.sample(model, WARD, y=y, **SHORT).save(tmp_path / "fit.nc")
        longer = bnp.load(tmp_path / "fit.nc").attach(model, WARD, y=y).extend(2)
    assert longer.plan.loc["weights", "block"] == "nuts"
