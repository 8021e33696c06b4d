"""What the driver is asked to do, and the pieces in which it does it."""

import pickle
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bayesnp.driver.chains import Run, Stream
from bayesnp.kernels.block import Data
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.sweep import Sampler
from bayesnp.runtime.jax_settings import own_jax_settings

SavedState = dict[str, np.ndarray]
"""One chain's state by the path of each array, caches left out."""


@dataclass(frozen=True, eq=False)
class Job:
    """A request to run chains, either on common data or each on its own data of one shape.

    The recorded sites in `dropped` never leave the device. `sizes` names the settings that decide
    how much memory a chain takes, and `forests` has the prior of each forest site.
    """

    sampler: Sampler
    data: Data | list[Data]
    run: Run
    streams: tuple[Stream, ...]
    dropped: frozenset[str] = frozenset()
    sizes: tuple[str, ...] = ()
    forests: dict[str, TreePrior] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the job for a Dask worker, which needs neither the client nor the checkpoint."""
        import cloudpickle

        fields = vars(self) | {"run": replace(self.run, executor=None, checkpoint=None)}
        return _unpickled, (cloudpickle.dumps(fields), self.sampler.double)


def _unpickled(fields: bytes, double: bool) -> Job:
    with own_jax_settings(double):  # or JAX would round float64 arrays as they arrive
        return Job(**pickle.loads(fields))


class Batch(NamedTuple):
    """Chains that advance in one call, by their indices in the job. All are at the same `sweep`.

    `saved` holds their states, and is empty before the first sweep. `length` is the number of
    sweeps in the next round. `live` holds the arrays that are still on the device from the last
    round.
    """

    chains: tuple[int, ...]
    sweep: int
    saved: list[SavedState]
    length: int = 1
    live: Any = None
