"""Check that the installed package samples trees by the expected kernel: `native` or `jax`."""

import sys
import warnings

import jaxlib

import bayesnp
from tests.helpers import mixed_table, quick_fit, rmse, truth

assert bayesnp.__file__.startswith(sys.prefix), bayesnp.__file__
expected, source = sys.argv[1:]
X, y = mixed_table()
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    fit = quick_fit(X, y)
told = [warning for warning in caught if "native forest loop is missing" in str(warning.message)]
assert len(told) == (expected == "jax"), caught
assert (fit.idata.sample_stats["forest_native"] == (expected == "native")).all()
assert rmse(fit.predict(X), truth(X)) < 0.4
print(
    f"From the {source}: Python {sys.version.split()[0]}, jaxlib {jaxlib.__version__}: {expected}"
)
