"""Standard NumPyro models under NUTS, as users would write them in place of ours."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.infer import MCMC, NUTS


def horseshoe(X: Array, y: Array) -> None:
    """Horseshoe regression in the non-centred parameterisation, for standardised X and y."""
    noise, overall = (numpyro.sample(name, dist.HalfCauchy(1.0)) for name in ("noise", "overall"))
    with numpyro.plate("column", X.shape[1]):
        local = numpyro.sample("local", dist.HalfCauchy(1.0))
        slopes = noise * overall * local * numpyro.sample("unit", dist.Normal())
    numpyro.sample("y", dist.Normal(X @ numpyro.deterministic("slopes", slopes), noise), obs=y)


def standard_model(X: Array, first: Array, second: Array, y: Array, shape: tuple[int, int]) -> None:
    """Equation 4.12 of Yang's thesis. A y of floats is normal, with a variance by `second`."""

    def effect(name: str, size: tuple[int, ...], variances: tuple[int, ...] = ()) -> Array:
        variance = numpyro.sample(f"{name}_variance", dist.InverseGamma(0.5, 0.5).expand(variances))
        return numpyro.sample(name, dist.Normal(0.0, jnp.sqrt(variance)).expand(size))

    scores = effect("mean", ()) + X @ effect("slopes", X.shape[1:], X.shape[1:])
    scores += effect("first", shape[:1])[first] + effect("second", shape[1:])[second]
    if jnp.issubdtype(y.dtype, jnp.integer):
        numpyro.sample("y", dist.BernoulliLogits(scores), obs=y)
    else:
        variances = numpyro.sample("variances", dist.InverseGamma(0.5, 0.5).expand(shape[1:]))
        numpyro.sample("y", dist.Normal(scores, jnp.sqrt(variances)[second]), obs=y)


@partial(jax.jit, static_argnums=(0, 2, 3), static_argnames="shape")
def nuts(model: Callable, key: Array, warmup: int, count: int, *args: Any, **options: Any) -> dict:
    """The draws of one chain."""
    chain = MCMC(NUTS(model), num_warmup=warmup, num_samples=count, progress_bar=False)
    chain.run(key, *args, **options)
    return chain.get_samples()


def timed_means(model: Callable, *args: Any, **options: Any) -> tuple[float, dict[str, np.ndarray]]:
    """The seconds and the posterior means of 4 chains of 1,000 + 1,000, two at a time."""
    began, keys = time.perf_counter(), jax.random.split(jax.random.key(0), 4)
    run = nuts.lower(model, keys[0], 1000, 1000, *args, **options).compile()

    def means(key: Array) -> dict[str, np.ndarray]:
        return {name: np.asarray(draws).mean(0) for name, draws in run(key, *args).items()}

    with ThreadPoolExecutor(2) as pool:
        chains = list(pool.map(means, keys))
    pooled = {name: np.mean([chain[name] for chain in chains], axis=0) for name in chains[0]}
    return time.perf_counter() - began, pooled
