"""A fit that is given no run lengths goes on, in stages, until it meets the standard.

Each stage takes the chains on, counts all their sweeps so far as warm-up, and keeps as many draws
as before at a wider spacing. Its length follows from the draws alone, so a seed fixes it.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayesnp.core.room import more_room
from bayesnp.driver.chains import CAPPED, CONVERGED, MOST_SWEEPS, Chains, Run
from bayesnp.errors import TooLargeError
from bayesnp.summaries import convergence

WORK = 160e6
"""The default cap on all chains together, in the microseconds of `Estimator._sweep_cost`."""

MARGIN = 0.97
"""A run ends a little inside the standard, since ArviZ's ESS differs from ours by 1% or 2%."""

_SPARE, _MOST_GROWTH = 1.3, 3
"""A stage is this much longer than seems needed, and at most so many times all before it."""

_LONGER_SEARCH = 4


def sample_until_converged(estimator: Any, training: Any, run: Run) -> Any:
    """The result of the first stage that meets the standard, or of the last within the cap."""
    estimator, first, drawn = _first_stage(estimator, training, run)
    run = first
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
        run = replace(run, checkpoint=_inside(first, f"from-{run.num_warmup}-by-{thinning}"))
        note, drawn = convergence.in_brief(fit._verdicts), replace(drawn, sites={}, stats={})
        del fit  # so that two stages' draws are never held at once
        drawn = estimator._sample(training, run, drawn, f"so far {note}")


def _first_stage(estimator: Any, training: Any, given: Run) -> tuple[Any, Run, Chains]:
    """Run it, and again while it lacks room or loses a chain, as far as cap and memory allow."""

    def capped(own: Any, run: Run) -> Run:
        cap = given.max_sweeps or int(WORK / (given.num_chains * own._sweep_cost(training)))
        return replace(run, max_sweeps=min(max(cap, 1), MOST_SWEEPS))

    may_grow, run = estimator._room and not estimator._room.is_given, capped(estimator, given)
    drawn = estimator._sample(training, run)
    while True:
        if size := may_grow and more_room(estimator._room, drawn):
            own, again, name = estimator._with_room(size), run, f"room-{size}"
        elif estimator._lost_a_chain(drawn):
            own, again = estimator, replace(run, num_warmup=_LONGER_SEARCH * run.num_warmup)
            name = f"warm-up-{again.num_warmup}"
        else:
            break
        again = replace(capped(own, again), checkpoint=_inside(given, name))
        if own._of_driver(again).num_sweeps > again.max_sweeps:
            break
        try:
            drawn = own._sample(training, again, note=f"afresh: {name}")
        except TooLargeError:
            break
        estimator, run = own, again
    return estimator, run, drawn


def _inside(run: Run, name: str) -> str | None:
    return run.checkpoint and str(Path(run.checkpoint) / name)


def next_thinning(run: Run, shortfall: float) -> int:
    """That of the stage after `run`. If no further stage would fit the cap, it takes all."""
    assert run.max_sweeps is not None
    so_far = run.num_sweeps / run.num_samples
    wanted = math.ceil(min(max(_SPARE * shortfall * run.thinning, so_far), _MOST_GROWTH * so_far))
    most = (run.max_sweeps - run.num_sweeps) // run.num_samples
    return wanted if most - wanted >= so_far + wanted else most
