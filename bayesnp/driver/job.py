"""What the driver is asked to do, and the pieces in which it does it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesnp.chains import Run, Stream
from bayesnp.kernels.block import Data
from bayesnp.kernels.sweep import Sampler

SavedState = dict[str, np.ndarray]
"""One chain's state by the path of each array, caches left out."""


@dataclass(frozen=True, eq=False)
class Job:
    """Chains on common data, or each on its own of one shape.

    The recorded sites `dropped` never leave the device. `sizes` names the settings that
    decide how large a chain is.
    """

    sampler: Sampler
    data: Data | list[Data]
    run: Run
    streams: tuple[Stream, ...]
    dropped: frozenset[str] = frozenset()
    sizes: tuple[str, ...] = ()


class Batch(NamedTuple):
    """Chains that advance in one call, by their places in the job. All are at one `sweep`.

    `saved` is empty before the first. `length` is the sweeps of the next round, and `live`
    what is still on the device from the last.
    """

    chains: tuple[int, ...]
    sweep: int
    saved: list[SavedState]
    length: int = 1
    live: Any = None
