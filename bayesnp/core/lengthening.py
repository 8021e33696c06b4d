"""A fit that is given no run lengths continues, in stages, until its chains converge.

`summaries/convergence.py` sets the standard of convergence. Each stage continues the chains, counts
all their sweeps so far as warm-up, and keeps as many draws as before with more thinning. A stage's
length depends on the draws alone, so the seed determines it.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayesnp.core.run_options import release_of
from bayesnp.core.runner import Runner, runner_of
from bayesnp.driver.chains import CAPPED, CONVERGED, MOST_SWEEPS, NOT_JUDGED, Chains, Run
from bayesnp.errors import TooLargeError
from bayesnp.runtime.placement import cost_here
from bayesnp.saving import releases
from bayesnp.summaries import convergence

WORK = 160e6
"""The default cap on all chains together, in the microseconds of `Estimator._sweep_cost`."""

_SPARE, _MOST_GROWTH = 1.3, 3
"""Limits on a stage's length.

It is `_SPARE` times what seems needed, and at most `_MOST_GROWTH` times that of all earlier stages
together.
"""

_LONGER_SEARCH = 4
"""The factor by which warm-up grows when a chain is stuck."""


def sample_until_converged(estimator: Any, training: Any, run: Run) -> Any:
    """Return the result of the first stage that converges, or of the last within the cap."""
    runner, first, chains = _first_stage(runner_of(estimator, training), run)
    estimator, run = runner.estimator, first
    while True:
        fit = estimator._result_type(estimator, training, chains)
        fit._check_finite()
        shortfall = max((verdict.shortfall for verdict in fit._verdicts), default=0)
        so_far = runner.driver_run(run)
        thinning = 0 if shortfall <= 1 else next_thinning(so_far, shortfall)
        thinning = _older_thinning(first, so_far.num_sweeps) or thinning
        if thinning <= run.thinning:
            stopped = CAPPED if shortfall > 1 else CONVERGED if fit._verdicts else NOT_JUDGED
            fit._chains = replace(chains, stopped=stopped)
            fit._groups["posterior"].attrs["stopped"] = fit._chains.stopped
            return fit
        run = replace(run, num_warmup=so_far.num_sweeps, thinning=thinning)
        run = replace(run, checkpoint=_inside(first, f"from-{run.num_warmup}-by-{thinning}"))
        note, chains = convergence.in_brief(fit._verdicts), replace(chains, sites={}, stats={})
        del fit  # so that two stages' draws are never held at once
        chains = runner.sample(run, chains, f"so far {note}")


def _first_stage(runner: Runner, given: Run) -> tuple[Runner, Run, Chains]:
    """Run the first stage, and repeat it while the truncation binds or a chain is stuck.

    A repeat has a higher truncation level or a longer warm-up, if the cap and the memory allow.
    """

    def capped(runner: Runner, run: Run) -> Run:
        cost = cost_here(given.num_chains * runner.estimator._sweep_cost(runner.training))
        cap = given.max_sweeps or int(WORK / cost)
        return replace(run, max_sweeps=min(max(cap, 1), MOST_SWEEPS))

    # A raised level is a setting of the estimator, so it would pass for one that the user gave.
    truncation, run = runner.estimator._truncation, capped(runner, given)
    chains = runner.sample(run)
    while True:
        if size := truncation and truncation.raised(chains):
            truncation = truncation._replace(size=size)
            next_runner, next_run = replace(runner, estimator=truncation.resized(size)), run
            folder, note = f"room-{size}", f"{size} {truncation.things}"
        elif runner.has_stuck_chain(chains):
            next_runner, next_run = runner, replace(run, num_warmup=_LONGER_SEARCH * run.num_warmup)
            folder, note = f"warm-up-{next_run.num_warmup}", "a longer warm-up"
        else:
            break
        next_run = replace(capped(next_runner, next_run), checkpoint=_inside(given, folder))
        assert next_run.max_sweeps is not None
        if next_runner.driver_run(next_run).num_sweeps > next_run.max_sweeps:
            break
        try:
            chains = next_runner.sample(next_run, note=f"again, with {note}")
        except TooLargeError:
            break
        runner, run = next_runner, next_run
    return runner, run, chains


def _older_thinning(first: Run, sweeps: int) -> int | None:
    """The thinning of the stage that an older release began after these sweeps, if it did.

    That release judged the draws otherwise, and its work would be lost under another thinning.
    """
    if not first.checkpoint or release_of({"checkpoint": first.checkpoint}) == releases.CURRENT:
        return None
    stages = Path(first.checkpoint).expanduser().glob(f"from-{sweeps}-by-*")
    return max((int(stage.name.rpartition("-")[2]) for stage in stages), default=None)


def _inside(run: Run, name: str) -> str | None:
    """The path of a stage's checkpoint inside the run's checkpoint folder, if it has one."""
    return run.checkpoint and str(Path(run.checkpoint) / name)


def next_thinning(run: Run, shortfall: float) -> int:
    """The thinning of the stage after `run`.

    If no further stage would fit under the cap after it, that stage takes all remaining sweeps.
    """
    assert run.max_sweeps is not None
    so_far = run.num_sweeps / run.num_samples
    wanted = math.ceil(min(max(_SPARE * shortfall * run.thinning, so_far), _MOST_GROWTH * so_far))
    most = (run.max_sweeps - run.num_sweeps) // run.num_samples
    return wanted if most - wanted >= so_far + wanted else most
