import argparse
import platform
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec

from benchmarks import (
    causal,
    classes,
    defaults,
    first_results,
    groups,
    large,
    limits,
    linear,
    many_chains,
    mixing,
    mixtures,
    outcomes,
    own_models,
    processes,
    ratings,
    regression,
    survival,
)
from benchmarks.gpu import beside_bartz, times

SUITES = {
    "defaults": defaults.convergence,
    "first-results": first_results.beside_the_release,
    "first-results-large": partial(first_results.beside_the_release, 3000),
    "mixing": mixing.beside_the_release,
    "sweeps": regression.sweeps,
    "jobs": regression.jobs,
    "rmse": partial(regression.accuracy, 1_000),
    "rmse-large": partial(regression.accuracy, 10_000),
    "large": large.large,
    "moves": regression.moves,
    "memory": regression.memory,
    "sizes": limits.sizes,
    "predictive-memory": limits.predictive,
    "probit": classes.probit,
    "multinomial": classes.multinomial,
    "multinomial-memory": classes.memory,
    "causal": causal.beside_stochtree,
    "intercepts": causal.groups_and_shapley,
    "mixtures": mixtures.speed,
    "mixture-growth": mixtures.growth,
    "mixture-memory": mixtures.memory,
    "processes": partial(processes.defaults, False),
    "processes-real": partial(processes.defaults, True),
    "processes-growth": processes.growth,
    "ratings": ratings.speed,
    "ratings-growth": ratings.growth,
    "elastic-net": linear.speed,
    "elastic-net-growth": linear.growth,
    "ordered": groups.ordered,
    "cells": groups.cells,
    "own-bart": own_models.plain,
    "pymc-bart": own_models.beside_pymc,
    "outcomes": outcomes.beside_peers,
    "survival": survival.accuracy,
    "survival-mixing": survival.beside_the_release,
    "chains": many_chains.growth,
    "checkpoint": many_chains.checkpointing,
    "cores": many_chains.cores,
    "gpu-counts": beside_bartz.counts,
}
GPU_SUITES = {"gpu-times": times.sweeps}
"""These need a GPU, and run only when they are named."""

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("suites", nargs="*", help=f"from {', '.join(SUITES | GPU_SUITES)}")
names = parser.parse_args().suites or list(SUITES)
if unknown := set(names) - set(SUITES | GPU_SUITES):
    parser.error(f"there is no suite {min(unknown)}")
packages = ", ".join(
    f"{name} {version(name)}" for name in ("jax", "bartz", "stochtree") if find_spec(name)
)
print(f"Python {platform.python_version()} on {platform.machine()}, {packages}")
for name in names:
    (SUITES | GPU_SUITES)[name]()
