"""A file whose checksums hold may still have a broken forest, which is refused on reading."""

from dataclasses import replace

import numpy as np
import pytest

import bayesnp as bnp
from bayesnp.driver import checkpoint
from tests.helpers import quick_fit

RULES = "sites.forest.rules."


def put(values, where, value):
    values = values.astype(np.promote_types(values.dtype, np.min_scalar_type(value)))
    values[where] = value
    return values


STATES = {
    "a column that is not there": ("variable", lambda x, rules: put(x, rules["high"] > 0, 5)),
    "a negative column": ("variable", lambda x, rules: put(x, rules["high"] > 0, -1)),
    "a cut beyond the last": ("high", lambda x, rules: put(x, x > 1, 5000)),
    "cuts beyond their ancestors'": ("high", lambda x, rules: np.where(x > 1, x.max() + 2 - x, x)),
    "a split with no parent": ("high", lambda x, rules: put(x, np.s_[..., 32], 0)),
    "a set on a number": ("low", lambda x, rules: put(x, rules["high"] > 1, 200)),
    "a level that is not there": ("levels", lambda x, rules: x | (x > 0) << np.uint32(9)),
    "a tree too few": ("low", lambda x, rules: x[:, 1:]),
}
DRAWS = {
    "variable": lambda x: put(x, -1, 77),
    "slot": lambda x: put(x, 1, 64),
    "num_leaves": lambda x: put(x, (0, 0), 9),
    "levels": lambda x: x[1:],
    "value": lambda x: x[1:],
}


def damaged(state, name):
    part, change = STATES[name]
    rules = {k.removeprefix(RULES): v for k, v in state.items()}
    return state | {RULES + part: change(rules[part], rules)}


def assert_refused(fit, path, training=None, **changes):
    broken = type(fit)(fit.estimator, training or fit._training, replace(fit._chains, **changes))
    broken.save(path)
    with pytest.raises(bnp.InputError, match="not a whole bayesnp file"):
        bnp.load(path)


@pytest.mark.parametrize("name", STATES)
def test_a_damaged_state_is_refused(name, fit, table, tmp_path):
    assert_refused(fit, tmp_path / "fit.nc", state=damaged(fit._chains.state, name))
    quick_fit(*table, checkpoint=tmp_path / "run")
    progress = checkpoint._read(file := tmp_path / "run" / "state.npz", checkpoint._Progress)
    checkpoint._write(file, replace(progress, state=damaged(progress.state, name)))
    with pytest.raises(bnp.InputError, match=r"state\.npz is missing or damaged"):
        quick_fit(*table, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("part", DRAWS)
def test_damaged_draws_are_refused(part, fit, tmp_path):
    sites = fit._chains.sites
    forest = replace(sites["forest"], **{part: DRAWS[part](getattr(sites["forest"], part))})
    assert_refused(fit, tmp_path / "fit.nc", sites=sites | {"forest": forest})


def test_bins_beyond_their_column_are_refused(fit, tmp_path):
    predictors = replace(fit._training.predictors, bins=fit._training.predictors.bins.copy())
    predictors.bins[1, 0] = 200
    assert_refused(fit, tmp_path / "fit.nc", replace(fit._training, predictors=predictors))
