"""What the results of all tree models share."""

import itertools
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesnp import predictive
from bayesnp.boxes import Boxes
from bayesnp.errors import warn
from bayesnp.kernels.block import Data, Sites
from bayesnp.machine import padded
from bayesnp.models.probes import probe_rows
from bayesnp.result import Result, by_draw
from bayesnp.settings import tail_probabilities, whole
from bayesnp.tables import as_table
from bayesnp.tree_data import Predictors, Rows, optional_numbers
from bayesnp.tree_estimator import TreeEstimator

E = TypeVar("E", bound=TreeEstimator)

VALUES_AT_ONCE = 1 << 22
"""How many draws × rows are held while a prediction works through its rows."""

DEPTH_PRESSURE = 0.05
"""The share of trees at the depth limit above which a fit warns."""


class TreeResult(Result[E, Any]):
    """A fit whose training data is a `TreeTraining`."""

    @abstractmethod
    def _sites(self, rows: Rows) -> Sites:
        """The draws of the sites that the outcome of `rows` depends on, padded."""

    @abstractmethod
    def _outcomes(self, y: np.ndarray, rows: Rows) -> np.ndarray:
        """Values of the model's site `y`, as the user knows them."""

    def posterior_predictive(self, *, seed: int | None = None) -> xr.DataArray:
        """A new outcome for each training row in each draw. Adds it to `idata`."""
        draws = self._collect(self._training.rows, self._simulator(seed))
        return self._publish("posterior_predictive", draws)

    def prior_predictive(self, num_samples: int = 500, *, seed: int | None = None) -> xr.DataArray:
        """Outcomes of the training rows under the prior. Adds them and `prior` to `idata`."""
        count, rows = whole(1).check("num_samples", num_samples), self._training.rows
        data = self.estimator._data(self._training)
        sites = predictive.prior(
            self.estimator._sampler(self._training), self._key(seed), count, data
        )
        outcomes = self._outcomes(sites.pop("y")[..., : len(rows.labels)], rows)
        self._add_group("prior", xr.Dataset(self._variables(sites)))
        return self._publish("prior_predictive", by_draw(outcomes, row=rows.labels))

    def _sparsity(self, sites: dict[str, Any]) -> dict[str, xr.DataArray]:
        """The concentration θ of each sparse forest."""
        usable = max(np.count_nonzero(self._predictors.binner.num_cuts), 1)
        names = {
            "forest_density": "concentration",
            "variance_forest_density": "variance_concentration",
        }
        return {
            name: by_draw(usable * sites[site] / (1 - sites[site].astype(float)))
            for site, name in names.items()
            if site in sites
        }

    @property
    def _predictors(self) -> Predictors:
        return self._training.predictors

    @property
    def _text_columns(self) -> list[str]:
        return self._predictors.encoder.text_names

    @cached_property
    def _boxes(self) -> dict[str, Boxes]:
        names = ["forest", *self._recorded.keys() & {"variance_forest"}]
        return {name: Boxes.of(self._recorded[name]) for name in names}

    def _new_rows(self, X: Any, offset: Any = None, weights: Any = None) -> Rows:
        table = as_table(X)
        if offset is None and self._training.offset is not None:
            warn("The fit had an offset and these rows have none. Pass offset, or offset=0.")
        return Rows.of(
            table.frame.index,
            self._predictors.bin(table),
            optional_numbers(weights, "weights", table, positive=True),
            optional_numbers(offset, "offset", table),
        )

    def _probes(self, draws: np.ndarray, **coords: Any) -> xr.DataArray:
        """Label what was recorded at a few training rows, which is the last axis."""
        labels = self._predictors.row_labels
        rows, first = np.unique(probe_rows(len(labels)), return_index=True)
        return by_draw(draws[..., first], **coords, probe_row=labels[rows])

    def _by_chunk(self, rows: Rows, compute: Callable[[Rows], np.ndarray]) -> np.ndarray:
        """Join a computation over chunks of rows, which are the last axis of its output."""
        outputs = max(boxes.steps.shape[0] for boxes in self._boxes.values())
        size = max(VALUES_AT_ONCE // outputs // 128, 1) * 128
        return np.concatenate([compute(chunk) for chunk in rows.chunks(size)], axis=-1)

    def _collect(self, rows: Rows, compute: Callable[[Rows], np.ndarray]) -> xr.DataArray:
        return by_draw(self._by_chunk(rows, compute), row=np.asarray(rows.labels))

    def _interval(
        self, rows: Rows, prob: float, draws_at: Callable[[Rows], np.ndarray]
    ) -> pd.DataFrame:
        tails = tail_probabilities(prob)
        lower, upper = self._by_chunk(
            rows, lambda chunk: np.quantile(draws_at(chunk), tails, axis=(0, 1))
        )
        return pd.DataFrame({"lower": lower, "upper": upper}, rows.labels)

    def _observed(self) -> xr.DataArray:
        labels = {"row": self._predictors.row_labels}
        return xr.DataArray(self._training.y, labels, ["row"], self._training.target)

    def _data_at(self, rows: Rows) -> Data:
        return self.estimator._data_at(self._training, rows)

    def _simulator(self, seed: int | None) -> Callable[[Rows], np.ndarray]:
        """Draw outcomes chunk after chunk, each from a random stream of its own."""
        model, streams = self.estimator._sampler(self._training).model, itertools.count()

        def simulate(rows: Rows) -> np.ndarray:
            key = self._key(seed, next(streams))
            y = predictive.simulate(model, key, self._sites(rows), self._data_at(rows))
            return self._outcomes(y[..., : len(rows.labels)], rows)

        return simulate

    def _log_likelihood(self) -> xr.DataArray:
        model, rows = self.estimator._sampler(self._training).model, self._training.rows
        y = self._training.model_y

        def compute(chunk: Rows) -> np.ndarray:
            data = self._data_at(chunk) | {"y": padded(y[chunk.labels], y.dtype)}
            values = predictive.log_likelihood(model, self._sites(chunk), data)
            return values[..., : len(chunk.labels)].astype(float)

        values = self._by_chunk(rows._replace(labels=np.arange(len(rows.labels))), compute)
        return by_draw(values, row=rows.labels)

    def _warn(self) -> None:
        super()._warn()
        stats, limit = self._chains.stats, self.estimator.max_depth
        share = max(stats[name].mean() for name in stats if name.endswith("at_depth_limit"))
        if share > DEPTH_PRESSURE:
            warn(
                f"{share:.0%} of the trees reach the depth limit of {limit}, which may hold the "
                f"fit back. Refit with max_depth={min(limit + 2, 12)} or with more trees."
            )
