"""Many vectorized chains, the cost of a checkpoint, and the gain from a second core."""

import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks.harness import REPEATS, isolated, seconds, show
from benchmarks.regression import friedman

MODELS = "bart", "mixture"
THINNING = {"bart": 1, "mixture": 15}
"""This makes both fits about as long."""


def fitter(model: str, **run: Any) -> Callable[..., Any]:
    """A default fit of 1,000 rows, compiled for these keywords."""
    import bayesnp as bnp

    warnings.simplefilter("ignore", bnp.BayesnpWarning)
    if model == "bart":
        fit = partial(bnp.BART().fit, *friedman(1000)[:2])
    else:
        fit = partial(bnp.DPMixture().fit, bnp.datasets.three_normals(1000).iloc[:, :2])
    fit = partial(fit, seed=0, progress_bar=False, **run)
    fit(num_warmup=0, num_samples=1)
    return fit


def vectorized(model: str, num_chains: int) -> dict[str, float]:
    fit, count = fitter(model, num_chains=num_chains, chain_method="vectorized"), 20
    count *= 1 if model == "bart" else 10
    elapsed = seconds(lambda: fit(num_warmup=count, num_samples=count))
    return {"ms_a_chain_and_sweep": 1e3 * elapsed / (2 * count * num_chains)}


def with_and_without(model: str) -> dict[str, float]:
    fit = fitter(model, thinning=THINNING[model])

    def kept() -> None:
        with tempfile.TemporaryDirectory() as folder:
            fit(checkpoint=folder)

    # In turn, since the machine's speed drifts.
    plain, written = map(
        min, zip(*[(seconds(fit), seconds(kept)) for _ in range(REPEATS)], strict=True)
    )
    return {"plain_s": plain, "checkpoint_s": written, "ratio": written / plain}


def whole_fit(model: str) -> dict[str, float]:
    fit = fitter(model, thinning=THINNING[model])
    return {"seconds": min(seconds(fit) for _ in range(2))}


def growth() -> None:
    rows = [
        {"model": model, "chains": count, **isolated(vectorized, 2, model, count)}
        for model in MODELS
        for count in (4, 16, 64, 256)
    ]
    show("Vectorized chains at 1,000 rows, after compiling, two cores", rows)


def checkpointing() -> None:
    rows = [{"model": model, **isolated(with_and_without, 2, model)} for model in MODELS]
    show("A fit of 4 chains, without and with a checkpoint, two cores", rows)


def cores() -> None:
    rows = []
    for model in MODELS:
        one, two = (isolated(whole_fit, count, model)["seconds"] for count in (1, 2))
        rows.append({"model": model, "one_core_s": one, "two_cores_s": two, "gain": one / two})
    show("A fit of 4 chains, after compiling", rows)
