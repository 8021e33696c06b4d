"""Join runs of different chains into one result."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from bayesnp.core.checks import checked
from bayesnp.core.result import Result
from bayesnp.core.runner import runner_of
from bayesnp.core.truncation import at_one_level
from bayesnp.driver.chains import Chains
from bayesnp.errors import InputError
from bayesnp.saving import fingerprints
from bayesnp.saving.fingerprints import Fingerprint
from bayesnp.saving.kept_draws import join

_JOINED = "joined runs of their own lengths, the longest"


def combine(runs: Iterable[Any], load: Callable[[Any], Result]) -> Any:
    """Do the work of `bayesnp.combine`. `load` is the function that opens a saved fit."""
    given = [runs] if isinstance(runs, Result | str | os.PathLike) else list(runs)
    if not given:
        raise InputError("There is no run to combine. Give results, or the paths of saved ones.")
    named = [_named(number, run, load) for number, run in enumerate(given, 1)]
    named.sort(key=lambda pair: pair[1]._chains.streams[0])
    fits = at_one_level([fit for _, fit in named])
    _check([(name, fit) for (name, _), fit in zip(named, fits, strict=True)])
    parts, first = [fit._chains for fit in fits], fits[0]
    streams = tuple(tuple(stream) for part in parts for stream in part.streams)
    arrays: Any = (
        {name: join([vars(part)[group][name] for part in parts]) for name in vars(parts[0])[group]}
        for group in ("sites", "stats", "state")
    )
    # Chains that chose their run lengths continue from the furthest sweep of any of them, so that
    # no random key is used twice.
    runner = runner_of(first.estimator, first._training)
    longest = max(parts, key=lambda part: runner.driver_run(part.run).num_sweeps).run
    run = replace(parts[0].run, num_chains=len(streams))
    run = replace(run, num_warmup=longest.num_warmup, thinning=longest.thinning)
    stopped = _JOINED if all(part.stopped for part in parts) else ""
    chains = Chains(run, *arrays, combined=streams, stopped=stopped)  # type: ignore[misc]
    training = runner.joined_training([fit._training for fit in fits])
    return checked(type(first)(first.estimator, training, chains))


def _named(number: int, run: Any, load: Callable[[Any], Result]) -> tuple[str, Result]:
    """Return a name for the run in error messages, and its result, loaded if it is a path."""
    name = f"run {number}"
    if isinstance(run, str | os.PathLike):
        name, run = str(run), load(run)
    if not isinstance(run, Result):
        raise InputError(f"Run {number} is a {type(run).__name__}. Give a result or a path.")
    return name, run


def _check(named: list[tuple[str, Result]]) -> None:
    """Raise an error unless the runs share their model and data, and no chain occurs twice."""
    owners: dict[Any, str] = {}
    any_lengths = all(fit._chains.stopped for _, fit in named)
    wanted = _shared(named[0][1], any_lengths)
    for name, fit in named:
        if mismatch := fingerprints.difference(wanted, _shared(fit, any_lengths)):
            raise InputError(
                f"From {named[0][0]} to {name}, {mismatch}. Combine runs of one model on one table."
            )
        for stream in fit._chains.streams:
            if stream in owners:
                raise InputError(
                    f"{owners[stream]} and {name} both hold chain {stream.number} of seed "
                    f"{stream.seed}. Give each run its own first_chain, or its own seed."
                )
            owners[stream] = name


def _shared(fit: Result, any_lengths: bool) -> Fingerprint:
    """The part of the fit's fingerprint on which all combined runs must agree."""
    may_differ = ["run.seed", "run.first_chain", "run.num_chains"]
    may_differ += ["run.num_warmup", "run.thinning"] * any_lengths
    runner = runner_of(fit.estimator, fit._training)
    may_differ += [f"data.{name}" for name in runner.fields_by_chain]
    fingerprint = runner.fingerprint(fit._chains.run)
    return {
        name: v
        for name, v in fingerprint.items()
        if ".".join(name.split(".")[:2]) not in may_differ
    }
