import matplotlib
import pytest

import bayesnp as bnp
from tests.helpers import QUICK, mixed_table

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def table():
    return mixed_table()


@pytest.fixture(scope="session")
def fit(table):
    return bnp.BART(num_trees=20).fit(*table, **QUICK)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
