"""The keywords that every `fit` takes, as a user gives them."""

from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from typing import Any, TypedDict

from bayesnp.driver import checkpoint
from bayesnp.driver.chains import LENGTHS, Run
from bayesnp.errors import InputError
from bayesnp.saving import releases
from bayesnp.saving.atomic import PathLike


class RunOptions(TypedDict, total=False):
    """The keywords of every `fit`, as `Run` describes them."""

    num_chains: int
    num_warmup: int
    num_samples: int
    thinning: int
    seed: int | None
    progress_bar: bool
    chain_method: str
    checkpoint: PathLike | None
    executor: Any
    first_chain: int
    chains_per_start: int
    keep: Collection[str] | None
    max_memory: float | None
    max_sweeps: int | None


def read_run(options: Mapping[str, Any], defaults: Mapping[str, int] | None = None) -> Run:
    """Check the keywords. `defaults` replaces some of those of `Run`."""
    if unknown := options.keys() - {spec.name for spec in fields(Run)}:
        raise TypeError(f"fit() got an unexpected keyword argument {min(unknown)!r}")
    if options.get("max_sweeps") is not None and (given := LENGTHS & options.keys()):
        raise InputError(
            f"max_sweeps caps a run that finds its own length, and {min(given)} fixes the length. "
            "Give only one of them."
        )
    run = Run(**{**(defaults or {}), **options})
    if run.checkpoint and options.get("seed") is None:  # so that the same call resumes
        return replace(run, seed=checkpoint.seed_of(run.checkpoint))  # type: ignore[arg-type]
    return run


def release_of(options: Mapping[str, Any]) -> int:
    """The release in which the run began: this one, unless it resumes an older checkpoint."""
    path = read_run(options).checkpoint
    return releases.CURRENT if path is None else releases.OF_CHECKPOINT[checkpoint.began_in(path)]


def has_lengths(options: Mapping[str, Any]) -> bool:
    """Whether the run's length is fixed, so that it does not go on until it converges."""
    return bool(LENGTHS & options.keys()) or release_of(options) < releases.FINDS_RUN_LENGTHS
