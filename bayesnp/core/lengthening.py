"""A fit that is given no run lengths goes on, in stages, until it meets the standard.

Each stage takes the chains on, counts all their sweeps so far as warm-up, and keeps as many draws
as before at a wider spacing. Its length follows from the draws alone, so a seed fixes it.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayesnp.driver.chains import CAPPED, CONVERGED, MOST_SWEEPS, Run
from bayesnp.summaries import convergence

WORK = 160e6
"""The default cap on all chains together, in the microseconds of `Estimator._sweep_cost`."""

MARGIN = 0.97
"""A run ends a little inside the standard, since ArviZ's ESS differs from ours by 1% or 2%."""

_SPARE, _MOST_GROWTH = 1.3, 3
"""A stage is this much longer than seems needed, and at most so many times all before it."""


def sample_until_converged(estimator: Any, training: Any, run: Run) -> Any:
    """The result of the first stage that meets the standard, or of the last within the cap."""
    cap = run.max_sweeps or int(WORK / (run.num_chains * estimator._sweep_cost(training)))
    first = run = replace(run, max_sweeps=min(max(cap, 1), MOST_SWEEPS))
    drawn = estimator._sample(training, run)
    while True:
        fit = estimator._result_type(estimator, training, drawn)
        fit._check_finite()
        shortfall = max((own.shortfall for own in fit._verdicts), default=0)
        own = estimator._of_driver(run)
        thinning = 0 if shortfall <= MARGIN else next_thinning(own, shortfall)
        if thinning <= run.thinning:
            fit._stop(CONVERGED if shortfall <= 1 else CAPPED)
            return fit
        run = replace(run, num_warmup=own.num_sweeps, thinning=thinning)
        if first.checkpoint:
            folder = Path(first.checkpoint) / f"from-{run.num_warmup}-by-{thinning}"
            run = replace(run, checkpoint=str(folder))
        note, drawn = convergence.in_brief(fit._verdicts), replace(drawn, sites={}, stats={})
        del fit  # so that two stages' draws are never held at once
        drawn = estimator._sample(training, run, drawn, f"so far {note}")


def next_thinning(run: Run, shortfall: float) -> int:
    """That of the stage after `run`. If no further stage would fit the cap, it takes all."""
    assert run.max_sweeps is not None
    so_far = run.num_sweeps / run.num_samples
    wanted = math.ceil(min(max(_SPARE * shortfall * run.thinning, so_far), _MOST_GROWTH * so_far))
    most = (run.max_sweeps - run.num_sweeps) // run.num_samples
    return wanted if most - wanted >= so_far + wanted else most
