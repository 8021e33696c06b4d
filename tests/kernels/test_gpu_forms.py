"""The forms of kernels/arrays.py that a GPU runs, here on the CPU beside the CPU's own.

`pytest --as-on-gpu` runs any other test, such as a joint test, with those forms.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from bayesnp.kernels import arrays
from bayesnp.kernels.clusters import labels
from tests.cases import Case, fitted

pytestmark = pytest.mark.thorough
both_forms = pytest.mark.parametrize("on_gpu", [False, True], ids=["cpu", "gpu"])


def run(on_gpu, function, *args):
    with arrays.AS_ON_GPU(on_gpu):
        return jax.device_get(jax.jit(function)(*args))


@both_forms
@pytest.mark.parametrize("rows", [50, 7001])
def test_a_histogram_is_that_of_numpy(on_gpu, rows):
    index, *columns = np.random.default_rng(0).integers(0, 250, (4, rows))
    given = tuple(np.float32(columns)), np.uint8(index)
    totals = run(on_gpu, lambda *args: arrays.histogram(*args, 255), *given)
    np.testing.assert_array_equal(totals, [np.bincount(index, column, 255) for column in columns])


@pytest.mark.parametrize("size", [300, 600])
def test_a_running_sum_is_that_of_numpy(size):
    values = np.random.default_rng(0).integers(-9, 9, size, np.int32)
    sums = run(True, arrays.running_sum, (values, np.float32(values)))
    np.testing.assert_array_equal(sums, [values.cumsum()] * 2)
    assert [array.dtype for array in sums] == [np.int32, np.float32]


@both_forms
def test_pairs_are_picked_by_their_weights_however_large_the_logs(on_gpu):
    """Near 2²², float32 values are 0.5 apart, so adding noise to these logs would give ties."""
    logs = np.float32([[-np.inf, 0], [0, 0], [1, -np.inf], [-0.5, 1.5], [-np.inf, -np.inf]])

    def draw(logs, key):
        uniform = jax.random.uniform(jax.random.fold_in(key, 1))
        return arrays.pick_of_pairs(*logs.T, uniform, key)

    keys = jax.random.split(jax.random.key(0), 100_000)
    counts = np.bincount(run(on_gpu, jax.vmap(draw, (None, 0)), logs + 2**22, keys), minlength=10)
    expected = len(keys) * special.softmax(np.float64(logs).ravel())
    assert not counts[expected == 0].any()
    assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-4


def test_both_forms_give_rows_the_same_labels():
    rng = np.random.default_rng(0)
    logs = np.where(rng.random((37, 2500)) < 0.3, -np.inf, 0).astype(np.float32)
    given = logs, rng.random(2500, np.float32)
    cpu, gpu = (
        run(k, lambda *args: labels.by_rows(labels.pick_each, *args), *given) for k in (0, 1)
    )
    np.testing.assert_array_equal(cpu, gpu)
    assert len(np.unique(gpu)) == 37


def test_the_switch_changes_the_program():
    def text(on_gpu):
        with arrays.AS_ON_GPU(on_gpu):
            two = jax.jit(lambda x: arrays.histogram((x, x), jnp.arange(3), 3))
            return two.lower(np.ones(3, np.float32)).as_text()

    assert ("complex" in text(False), "complex" in text(True)) == (True, False)


def test_under_vmap_a_switch_on_the_largest_index_stays_a_branch():
    def one(index, x):
        return jax.lax.switch(arrays.largest_in_batch(index), [jnp.negative, jnp.square, abs], x)

    index, x = np.int32([[0, 1], [0, 0]]), np.float32([[2, 3], [4, 5]])
    assert one(index[0, 0], x[0, 0]) == -2
    np.testing.assert_array_equal(jax.vmap(jax.vmap(one))(index, x), x**2)
    assert "cond[" in str(jax.make_jaxpr(jax.vmap(one))(index[0], x[0]))


def test_a_polya_tree_that_enumerates_at_its_start_gives_the_same_draws():
    case = Case("polya-tree")
    with arrays.AS_ON_GPU(True):
        posterior = case.fit().idata.posterior
    for name, draws in fitted(case).idata.posterior.items():
        np.testing.assert_allclose(posterior[name], draws, rtol=1e-4)
