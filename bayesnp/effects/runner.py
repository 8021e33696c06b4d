"""Runs the mixtures of quantile effects, each as one of the driver's chains."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesnp.core.runner import Runner
from bayesnp.driver.chains import Chains, Run, Stream
from bayesnp.driver.job import Job
from bayesnp.mixtures.units import Units


class MixturesRunner(Runner):
    """Runs each of the user's chains as one mixture for each propensity draw and arm."""

    fields_by_chain = "scores", "population", "units"

    def sample(self, run: Run, earlier: Chains | None = None, note: str = "") -> Chains:
        chains = super().sample(
            run, earlier and replace(earlier, run=self.driver_run(earlier.run)), note
        )
        return replace(chains, run=replace(chains.run, num_samples=run.num_samples))

    def job(self, run: Run, streams: tuple[Stream, ...]) -> Job:
        count = 2 * self.estimator.num_propensity_draws
        of_mixtures = tuple(
            Stream(seed, count * number + k, count * start + k)
            for seed, number, start in streams
            for k in range(count)
        )
        job = super().job(self.driver_run(run), of_mixtures)
        return replace(job, sizes=("the outcome's max_clusters",))

    def driver_run(self, run: Run) -> Run:
        return replace(run, num_samples=-(-run.num_samples // self.estimator.num_propensity_draws))

    @classmethod
    def joined_training(cls, trainings: Sequence[Any]) -> Any:
        names = "scores", "population"
        joined = {name: np.concatenate([vars(each)[name] for each in trainings]) for name in names}
        units = Units.joined([each.units for each in trainings], np.concatenate)
        return replace(trainings[0], units=units, **joined)
