"""What every estimator shares."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self, TypedDict

from bayesnp.core.lengthening import sample_until_converged
from bayesnp.core.room import Room
from bayesnp.driver import checkpoint, loop
from bayesnp.driver.chains import LENGTHS, Chains, Run, Stream
from bayesnp.driver.job import Job
from bayesnp.errors import InputError, listing
from bayesnp.inputs.settings import Settings
from bayesnp.kernels.block import Model
from bayesnp.kernels.forest.prior import TreePrior
from bayesnp.kernels.sweep import Sampler
from bayesnp.runtime.native_loop import warn_if_native_is_missing
from bayesnp.saving import fingerprints
from bayesnp.saving.atomic import PathLike
from bayesnp.saving.fingerprints import Fingerprint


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


@dataclass(frozen=True)
class Estimator(Settings, ABC):
    """An immutable set of prior settings.

    A model's `fit` turns the user's tables into a `_training_type`: a dataclass of arrays
    and plain values that is saved with the draws. All else is derived from that.
    """

    _name: ClassVar[str]
    """Its key in the registry, which saved files hold."""
    _training_type: ClassVar[type]
    _result_type: ClassVar[type]
    _run_defaults: ClassVar[dict[str, int]] = {}
    _table_roles: ClassVar[tuple[str, ...]] = ()
    """The arguments of `fit` that take several columns on the command line."""
    _keepable: ClassVar[dict[str, tuple[str, ...]]]
    """The names that `keep` takes, each with the large recorded sites that it needs."""
    _by_chain: ClassVar[tuple[str, ...]] = ()
    """The fields of the training data that lead with a chain axis."""

    @abstractmethod
    def _sampler(self, training: Any) -> Sampler: ...

    @abstractmethod
    def _data(self, training: Any) -> Any:
        """The arguments of the NumPyro model, or a list with each chain's own."""

    @abstractmethod
    def _sweep_cost(self, training: Any) -> float:
        """Roughly the microseconds of one chain's sweep on one core, from sizes alone."""

    @property
    def model(self) -> Model:
        """The NumPyro function that defines the model.

        A result's `model_arguments` gives the keywords with which to call it.
        """
        return self._sampler(None).model

    def _resuming(self, options: Mapping[str, Any]) -> Self:
        """These settings or, for a checkpoint that began in format 1, what they meant then."""
        return self._as_first_released() if resumes_format_1(options) else self

    def _as_first_released(self) -> Self:
        return self._with_room(self._room.size) if self._room else self

    @property
    def _room(self) -> Room | None:
        """That of a model whose `max_clusters` can grow."""
        return None

    def _with_room(self, size: int) -> Self:
        return replace(self, max_clusters=size)  # type: ignore[call-arg]

    def _lost_a_chain(self, drawn: Chains) -> bool:
        """Whether a chain is stuck where only a longer search in the warm-up would help."""
        return False

    def _fit(self, training: Any, options: Mapping[str, Any]) -> Any:
        run, own = read_run(options, self._run_defaults), self._resuming(options)
        if has_lengths(options):
            return self._result_type(own, training, own._sample(training, run))._checked()
        return sample_until_converged(own, training, run)._checked()

    def _of_driver(self, run: Run) -> Run:
        """The run of each of the driver's chains."""
        return run

    def _sample(
        self, training: Any, run: Run, earlier: Chains | None = None, note: str = ""
    ) -> Chains:
        """Run new chains, or take `earlier` ones on to the longer `run`."""
        job = self._job(training, run, (earlier or run).streams)
        if run.executor is None:  # a worker has a library of its own
            warn_if_native_is_missing(job.sampler)
        return loop.drive(job, earlier, self._checkpoint_fingerprint(training, run, earlier), note)

    def _job(self, training: Any, run: Run, streams: tuple[Stream, ...]) -> Job:
        names = (spec.name for spec in fields(self))
        sizes = tuple(name for name in names if name.startswith("max_") or name == "num_trees")
        dropped = self._dropped(training, run.keep)
        sampler, forests = self._sampler(training), self._tree_priors(training)
        return Job(sampler, self._data(training), run, streams, dropped, sizes, forests)

    def _tree_priors(self, training: Any) -> dict[str, TreePrior]:
        """Those of the forest sites, against which saved forests are checked."""
        return {}

    def _keepable_in(self, training: Any) -> dict[str, tuple[str, ...]]:
        return self._keepable

    def _dropped(self, training: Any, keep: tuple[str, ...] | None) -> frozenset[str]:
        if keep is None:
            return frozenset()
        known = self._keepable_in(training)
        if unknown := [name for name in keep if name not in known]:
            raise InputError(f"keep names {listing(unknown)}. Choose from {listing(known, 20)}.")
        large = frozenset(site for sites in known.values() for site in sites)
        return large.difference(*(known[name] for name in keep))

    def _fingerprint(self, training: Any, run: Run) -> Fingerprint:
        return fingerprints.of(
            {"model": self._name, "settings": self, "run": run.decisive, "data": training}
        )

    def _checkpoint_fingerprint(
        self, training: Any, run: Run, earlier: Chains | None
    ) -> Fingerprint:
        if run.checkpoint is None:
            return {}
        extended = fingerprints.of(earlier.state, "data.extended") if earlier else {}
        return self._fingerprint(training, run) | extended

    def _combined(self, trainings: Sequence[Any]) -> Any:
        """The training data of several runs' chains."""
        return trainings[0]


def read_run(options: Mapping[str, Any], defaults: Mapping[str, int] | None = None) -> Run:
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


def resumes_format_1(options: Mapping[str, Any]) -> bool:
    path = read_run(options).checkpoint
    return path is not None and checkpoint.began_in(path) == 1


def has_lengths(options: Mapping[str, Any]) -> bool:
    """Whether the run's length is fixed, as it always was in a checkpoint of format 1."""
    return bool(LENGTHS & options.keys()) or resumes_format_1(options)
