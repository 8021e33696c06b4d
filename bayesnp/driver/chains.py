"""The keywords of a run, and the chains that it produces."""

import os
import secrets
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesnp.errors import InputError
from bayesnp.inputs.settings import SWITCH, Kind, Settings, number, one_of, optional, setting, whole
from bayesnp.saving.kept_draws import PackedForests

START, SWEEPS, PREDICTIVE, STAGE = range(4)
"""The random streams of a seed. `STAGE` is for a preliminary fit that another fit builds on."""

MOST_CHAINS, MOST_SWEEPS = 100_000, 2**31 - 1

LENGTHS = frozenset({"num_warmup", "num_samples", "thinning"})
CONVERGED, CAPPED, NOT_JUDGED = "converged", "reached max_sweeps", "not judged"

SEED = optional(whole(0))
_PATH = Kind("a folder's path", lambda x: isinstance(x, str | os.PathLike) and x != "", str, str)
_CLIENT = Kind("a Dask distributed.Client", lambda x: hasattr(x, "get_executor"), lambda x: x, str)
_SITES = Kind(
    "a list of names",
    lambda x: isinstance(x, str | list | tuple | set) and all(isinstance(k, str) for k in x),
    lambda x: (x,) if isinstance(x, str) else tuple(sorted(set(x))),
    lambda text: text.replace(",", " ").split(),
)


class Stream(NamedTuple):
    """What a chain's random numbers depend on. Chains with equal `start` share a starting point."""

    seed: int
    number: int
    start: int


@dataclass(frozen=True, kw_only=True)
class Run(Settings):
    """The keywords of every `fit`."""

    num_chains: int = setting(4, whole(1, MOST_CHAINS), "Number of chains.")
    num_warmup: int = setting(
        1000,
        whole(0),
        "Number of sweeps that are discarded at the start of each chain. A sweep updates every "
        "parameter once.",
    )
    num_samples: int = setting(1000, whole(1), "Number of draws that are kept from each chain.")
    thinning: int = setting(1, whole(1), "Number of sweeps for each kept draw.")
    seed: int = setting(None, SEED, "The same seed gives the same draws. Random if not given.")
    progress_bar: bool = setting(True, SWITCH, "Show progress.")
    chain_method: str = setting(
        "auto",
        one_of("auto", "threads", "vectorized"),
        "How chains run side by side: threads, vectorized (under vmap, on all devices), or auto, "
        "which is threads on a CPU and vectorized elsewhere.",
    )
    checkpoint: str | None = setting(
        None, optional(_PATH), "A folder that keeps the run as it goes. The same call resumes."
    )
    executor: Any = setting(None, optional(_CLIENT), "A Dask Client, whose workers run the chains.")
    first_chain: int = setting(0, whole(0), "The number of the first chain, for job arrays.")
    chains_per_start: int = setting(
        1,
        whole(1),
        "Number of chains that share a starting point. Above 1, nested R-hat judges the fit.",
    )
    keep: tuple[str, ...] | None = setting(
        None,
        optional(_SITES),
        "The names of the variables whose draws are kept. Large ones that are not named are left "
        "out. If not given, all are kept.",
    )
    max_memory: float | None = setting(
        None,
        optional(number(0)),
        "The memory for the chains and their draws, in GB. If not given, the machine's.",
    )
    max_sweeps: int | None = setting(
        None,
        optional(whole(1)),
        "Without num_warmup, num_samples and thinning, chains go on until they converge or reach "
        "this many sweeps. If not given, about two minutes' work on two cores.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.seed is None:
            object.__setattr__(self, "seed", secrets.randbits(63))
        if self.num_sweeps > MOST_SWEEPS:
            raise InputError(
                f"A chain would take {self.num_sweeps:,} sweeps, and the limit is "
                f"{MOST_SWEEPS:,}. Lower num_samples, thinning or num_warmup."
            )
        for name in "num_chains", "first_chain":
            if getattr(self, name) % self.chains_per_start:
                raise InputError(
                    f"{name} is {getattr(self, name)}. Give a multiple of chains_per_start, "
                    f"which is {self.chains_per_start}."
                )

    @property
    def num_sweeps(self) -> int:
        return self.num_warmup + self.num_samples * self.thinning

    @property
    def streams(self) -> tuple[Stream, ...]:
        numbers = range(self.first_chain, self.first_chain + self.num_chains)
        return tuple(Stream(self.seed, k, k // self.chains_per_start) for k in numbers)

    @property
    def decisive(self) -> dict[str, Any]:
        """The keywords that determine the draws, and not only where or how they are computed."""
        free = "progress_bar", "chain_method", "checkpoint", "executor", "max_memory", "max_sweeps"
        return {name: value for name, value in vars(self).items() if name not in free}

    def describe(self) -> str:
        return (
            f"{self.num_chains} × {self.num_samples} draws after {self.num_warmup} warm-up sweeps, "
            f"seed {self.seed}"
        )

    def draws_before(self, sweep: int) -> int:
        """The number of draws that a chain has kept after this many sweeps."""
        return max(sweep - self.num_warmup, 0) // self.thinning


@dataclass(frozen=True, eq=False)
class Chains:
    """A finished run.

    The first axis of every array is the chain, and in `sites` and `stats` the second is the draw.
    `state` is the chains' final state without its caches, keyed by each array's path. `combined`
    has the random streams of chains that come from several runs. If the run was given no length,
    `stopped` says why it ended.
    """

    run: Run
    sites: dict[str, np.ndarray | PackedForests]
    stats: dict[str, np.ndarray]
    state: dict[str, np.ndarray]
    combined: tuple[tuple[int, ...], ...] = ()
    stopped: str = ""

    def describe(self) -> str:
        why = f"; {self.stopped} at a thinning of {self.run.thinning}" if self.stopped else ""
        return self.run.describe() + why

    @property
    def streams(self) -> tuple[Stream, ...]:
        return tuple(Stream(*stream) for stream in self.combined) or self.run.streams
