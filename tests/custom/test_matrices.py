"""`check_sampler` of a model that factors matrices, in a process with XLA's usual few threads."""

import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import bayesnp as bnp
from tests.helpers import ROOT


def two_processes(x):
    """Two Cholesky factorisations can run at once here, leaving no thread for their batches."""
    scale, kernel = (
        numpyro.sample("scale", dist.LogNormal(0, 0.3)),
        jnp.exp(-((x[:, None] - x) ** 2)),
    )
    both = (
        dist.MultivariateNormal(0 * x, amplitude * kernel + jnp.eye(len(x)))
        for amplitude in (scale, 1 / scale)
    )
    for name, process in zip("yz", both, strict=True):
        numpyro.sample(name, process, obs=0 * x)


def check():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    report = bnp.check_sampler(
        two_processes, np.linspace(0, 3, 12), blocks={"scale": "random_walk"}
    )
    assert report.passed, report


@pytest.mark.thorough
def test_it_does_not_hang():
    env = {name: value for name, value in os.environ.items() if name != "PJRT_NPROC"}
    command = [sys.executable, "-c", f"from {__name__} import check; check()"]
    subprocess.run(command, cwd=ROOT, env=env, check=True, timeout=120)
