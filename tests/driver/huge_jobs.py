"""Jobs that cannot fit, each of which must be refused. It runs in a process of its own."""

import re
import resource
import signal

import numpy as np
import pandas as pd
import pytest

import bayesnp as bnp

rng = np.random.default_rng(0)
X, y = rng.normal(size=(1000, 5)), rng.normal(size=1000)
many = np.arange(300_000)
levels = pd.DataFrame({"code": pd.Categorical(many % 20_000)})
cells = np.column_stack([many % 1000, many // 300])

JOBS = {
    "chains": (lambda: bnp.BART().fit(X, y, num_chains=100_000), "num_chains"),
    "draws": (lambda: bnp.DPMixture().fit(X, num_samples=10**8), "num_samples"),
    "sweeps": (lambda: bnp.BART().fit(X, y, thinning=10**7), "thinning"),
    "trees": (lambda: bnp.BART(10**7).fit(X, y), "num_trees"),
    "classes": (lambda: bnp.MultinomialBART().fit(many[:, None], many % 5000), "classes"),
    "columns": (lambda: bnp.DPMixture().fit(rng.normal(size=(20, 30_000))), "columns"),
    "questions": (lambda: bnp.ScaleUsage(5).fit(np.ones((3, 30_000), int)), "questions"),
    "levels": (lambda: bnp.MultipleElasticNet().fit(levels, 1.0 * many), "levels"),
    "groups": (lambda: bnp.OrderedClasses().fit(1.0 * many, group=many // 2), "group"),
    "cells": (lambda: bnp.CoClustering().fit(None, 1.0 * many, factors=cells), "levels"),
}

if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9,) * 2)
    for name, (job, cure) in JOBS.items():
        signal.alarm(120)  # it kills a job that is not refused, and is no measure of speed
        with pytest.raises(bnp.InputError) as refusal:
            job()
        print(name, refusal.value, flush=True)
        assert re.search(cure, str(refusal.value))
