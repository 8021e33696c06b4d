"""Small factors and solves, which are written out, against LAPACK."""

import numpy as np
import pytest

from bayesnp.kernels import dense


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_they_are_those_of_numpy(size):
    half, right = np.random.default_rng(size).normal(size=(2, 5, size, size))
    matrix = half @ half.mT + np.eye(size)
    lower = np.linalg.cholesky(matrix)
    np.testing.assert_allclose(dense.factor(np.tril(matrix)), lower, atol=1e-5)
    for transposed, inverse in (False, np.linalg.inv(lower)), (True, np.linalg.inv(lower.mT)):
        for left, expected in (True, inverse @ right), (False, right @ inverse):
            solution = dense.solve(lower, right, left_side=left, transpose_a=transposed)
            np.testing.assert_allclose(solution, expected, atol=1e-4)
