"""The link between an estimator and the driver, which runs its chains."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from bayesnp.driver import loop
from bayesnp.driver.chains import Chains, Run, Stream
from bayesnp.driver.job import Job
from bayesnp.errors import InputError, listing
from bayesnp.runtime.native_loop import warn_if_native_is_missing
from bayesnp.saving import fingerprints
from bayesnp.saving.fingerprints import Fingerprint


@dataclass(frozen=True, eq=False)
class Runner:
    """Runs an estimator's chains on its training data.

    Most models use this class as it is. A model whose chains run in a special way names a subclass
    as its estimator's `_runner_type`.
    """

    estimator: Any
    training: Any

    run_defaults: ClassVar[dict[str, int]] = {}
    """The keywords of `fit` whose defaults differ for this model."""
    fields_by_chain: ClassVar[tuple[str, ...]] = ()
    """The fields of the training data whose first axis is the chain."""

    def sample(self, run: Run, earlier: Chains | None = None, note: str = "") -> Chains:
        """Run new chains, or continue the `earlier` ones to the length of `run`."""
        job = self.job(run, (earlier or run).streams)
        if run.executor is None:  # a Dask worker has its own copy of the native library
            warn_if_native_is_missing(job.sampler)
        return loop.drive(job, earlier, self.checkpoint_fingerprint(run, earlier), note)

    def job(self, run: Run, streams: tuple[Stream, ...]) -> Job:
        """Describe the chains of these random `streams` for the driver."""
        estimator, training = self.estimator, self.training
        names = (spec.name for spec in fields(estimator))
        sizes = tuple(name for name in names if name.startswith("max_") or name == "num_trees")
        dropped, forests = self.dropped_sites(run.keep), estimator._tree_priors(training)
        sampler, data = estimator._sampler(training), estimator._data(training)
        return Job(sampler, data, run, streams, dropped, sizes, forests)

    def driver_run(self, run: Run) -> Run:
        """The run of each of the driver's chains, which are usually the user's chains."""
        return run

    def has_stuck_chain(self, chains: Chains) -> bool:
        """Whether a chain is in a mode that only a longer search in warm-up would avoid."""
        return False

    def dropped_sites(self, keep: tuple[str, ...] | None) -> frozenset[str]:
        """The large recorded sites that no name in `keep` needs."""
        if keep is None:
            return frozenset()
        known = self.estimator._keepable(self.training)
        if unknown := [name for name in keep if name not in known]:
            raise InputError(f"keep names {listing(unknown)}. Choose from {listing(known, 20)}.")
        large = frozenset(site for sites in known.values() for site in sites)
        return large.difference(*(known[name] for name in keep))

    def fingerprint(self, run: Run) -> Fingerprint:
        """Everything that decides the draws: the model, its settings, the run and the data."""
        model = {"model": self.estimator._name, "settings": self.estimator}
        return fingerprints.of(model | {"run": run.decisive, "data": self.training})

    def checkpoint_fingerprint(self, run: Run, earlier: Chains | None) -> Fingerprint:
        """The fingerprint and the state that the run starts from, if it has a checkpoint."""
        if run.checkpoint is None:
            return {}
        extended = fingerprints.of(earlier.state, "data.extended") if earlier else {}
        return self.fingerprint(run) | extended

    @classmethod
    def joined_training(cls, trainings: Sequence[Any]) -> Any:
        """The training data of a fit that joins the chains of several."""
        return trainings[0]


def runner_of(estimator: Any, training: Any) -> Runner:
    """The runner of the class that the estimator names."""
    return estimator._runner_type(estimator, training)
