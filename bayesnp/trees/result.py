"""What the results of all tree models share."""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesnp.core import predictive
from bayesnp.core.result import Result
from bayesnp.core.row_draws import Reduce, RowDraws
from bayesnp.errors import InputError, warn
from bayesnp.inputs.range_checks import warn_of_far_columns
from bayesnp.inputs.settings import PREDICTION
from bayesnp.inputs.tables import Table, as_table, optional_numbers, some_rows
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.probes import probe_rows
from bayesnp.models.trees.forest_blocks import TREES_OF
from bayesnp.runtime.model_arrays import padded
from bayesnp.summaries import residual_checks
from bayesnp.summaries.arrays import by_draw, labelled
from bayesnp.summaries.fit_checks import MOST_ROWS, Check
from bayesnp.trees.binning import Binner
from bayesnp.trees.boxes import Boxes
from bayesnp.trees.data import Predictors, Rows
from bayesnp.trees.estimator import TreeEstimator
from bayesnp.trees.forest_draws import ForestDraws, HardForestDraws
from bayesnp.trees.intercepts import Intercepts

E = TypeVar("E", bound=TreeEstimator)

VALUES_AT_ONCE = 1 << 22
"""How many draws × rows are held while a prediction works through its rows."""

JUDGED_ROWS = 100

DEPTH_PRESSURE = 0.05
"""The share of trees at the depth limit above which a fit warns."""


class TreeResult(Result[E, Any]):
    """A fit whose training data is a `TreeTraining`."""

    _checks_itself = True
    _takes_offset = True

    @abstractmethod
    def _checks_at(self, rows: Rows, places: np.ndarray, columns: pd.DataFrame) -> Iterable[Check]:
        """The checks of `check_fit` at the training `rows`, which have these `places`."""

    @abstractmethod
    def _mean_draws(self, rows: Rows) -> np.ndarray:
        """Draws of the expected outcome, by (chain, draw, row) or (chain, draw, class, row)."""

    def _sites(self, rows: Rows) -> Sites:
        """The draws of the sites that the outcome of `rows` depends on, padded."""
        return {"f": padded(self._values(rows))}

    def _outcomes(self, y: np.ndarray, rows: Rows) -> np.ndarray:
        """Convert values of the model's site `y` to the user's units or labels."""
        return y

    def _simulated(self, seed: int | None) -> xr.DataArray:
        rows = self._training.rows
        return by_draw(self._by_chunk(rows, self._simulator(seed)), row=np.asarray(rows.labels))

    def _prior_outcomes(self, seed: int | None) -> xr.DataArray:
        # The prior's forests are not kept, so the outcomes are those drawn with them.
        rows = self._training.rows
        outcomes = self._outcomes(self._recorded["y"][..., : len(rows.labels)], rows)
        return by_draw(outcomes, row=rows.labels)

    def _sparsity(self) -> dict[str, xr.DataArray]:
        """The concentration θ of each sparse forest."""
        sites = self._recorded
        usable = max(np.count_nonzero(self._binner.num_cuts), 1)
        names = {
            "forest_density": "concentration",
            "variance_forest_density": "variance_concentration",
            "zero_forest_density": "zero_concentration",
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
    def _binner(self) -> Binner:
        """The bins of all the columns that the trees split on."""
        return self._predictors.binner

    @property
    def _text_columns(self) -> list[str]:
        grouping = self._training.grouping
        return self._predictors.encoder.text_names + (grouping.text_names if grouping else [])

    @cached_property
    def _forests(self) -> dict[str, ForestDraws]:
        names = {"forest", *self._recorded.keys() & TREES_OF.keys()}
        completed = self._predictors.binner.completed
        return {name: HardForestDraws(Boxes.of(completed(self._recorded[name]))) for name in names}

    def _values(self, rows: Rows, name: str = "forest") -> np.ndarray:
        """Draws of a forest's output at `rows`, with their random effects."""
        values = self._forests[name].at(rows) + self._trend(rows)
        if rows.groups is None:
            return values
        return values + self._intercepts.draws(rows.groups, rows.slopes)

    def _trend(self, rows: Rows) -> Any:
        """Draws of the straight terms about which any random slopes vary."""
        return 0 if rows.slopes is None else self._recorded["mean_slopes"] @ rows.slopes

    @cached_property
    def _intercepts(self) -> Intercepts:
        return Intercepts.of(self._recorded, self._chains.streams)

    def _set(self, rows: Rows, places: Sequence[int], bins: Any, values: Any) -> Rows:
        """The rows with the predictors at these `places` each set to one of `values`, in `bins`."""
        rows = rows.with_bins(list(places), bins)
        if rows.slopes is None:
            return rows
        names = [self._predictors.encoder.names[place] for place in places]
        frame = pd.DataFrame([values], columns=names)
        return rows._replace(slopes=self._training.slopes.replaced(rows.slopes, frame))

    def _bare_rows(self, X: Any) -> Rows:
        """Read new rows without offset, weights or groups, for results of the predictors alone."""
        table = as_table(X)
        rows = Rows.of(table.frame.index, self._predictors.bin(table), None, None)
        return rows._replace(slopes=self._slopes_in(table))

    def _slopes_in(self, table: Table) -> np.ndarray | None:
        encoder, slopes = self._predictors.encoder, self._training.slopes
        return None if slopes is None else slopes.at(encoder.match(table)[encoder.names])

    def _refuse_unknown(self, offset: Any, group: Any) -> None:
        if offset is not None and not self._takes_offset:
            raise InputError(f"{type(self.estimator).__name__} has no offset. Leave it out.")
        if group is not None and self._training.grouping is None:
            raise InputError("This fit had no group. Leave it out.")

    def _new_rows(self, X: Any, offset: Any = None, weights: Any = None, group: Any = None) -> Rows:
        table, grouping = as_table(X), self._training.grouping
        self._refuse_unknown(offset, group)
        if offset is None and self._training.offset is not None:
            warn("The fit had an offset and these rows have none. Pass offset, or offset=0.")
        rows = Rows.of(
            table.frame.index,
            self._predictors.bin(table),
            optional_numbers(weights, "weights", table, positive=True),
            optional_numbers(offset, "offset", table),
            None if grouping is None else grouping.codes_of(group, table),
        )._replace(slopes=self._slopes_in(table))
        if self._training.offset is not None and rows.offset.any():
            warn_of_far_columns(["offset"], self._training.offset[:, None], rows.offset[:, None])
        return rows

    def _probes(self, draws: np.ndarray, **coords: Any) -> xr.DataArray:
        """Label draws that were recorded at a few training rows, which are the last axis."""
        labels = self._predictors.row_labels
        rows, first = np.unique(probe_rows(len(labels)), return_index=True)
        return by_draw(draws[..., first], **coords, probe_row=labels[rows])

    @property
    def _values_per_row(self) -> int:
        """How many values a computation holds for each value of the forest."""
        return 1

    @property
    def _chunk_size(self) -> int:
        outputs = max(forest.size for forest in self._forests.values())
        return max(VALUES_AT_ONCE // (outputs * self._values_per_row) // 128, 1) * 128

    def _by_chunk(self, rows: Rows, compute: Callable[[Rows], np.ndarray]) -> np.ndarray:
        """Join a computation over chunks of rows, which are the last axis of its output."""
        return np.concatenate([compute(chunk) for chunk in rows.chunks(self._chunk_size)], axis=-1)

    def _row_draws(
        self, rows: Rows, draws_at: Callable[[Rows], np.ndarray], classes: np.ndarray | None = None
    ) -> RowDraws:
        """The draws that `draws_at` gives for each chunk of the rows."""

        def over_chunks(reduce: Reduce) -> np.ndarray:
            return self._by_chunk(rows, lambda chunk: reduce(draws_at(chunk)))

        return RowDraws(over_chunks, rows.labels, self._chains.run, classes)

    def _outcome_draws(self, rows: Rows, kind: str, seed: int | None) -> RowDraws:
        """Draws of the expected outcome, or of a new observation."""
        is_mean = PREDICTION.check("kind", kind) == "mean"
        return self._row_draws(rows, self._mean_draws if is_mean else self._simulator(seed))

    def _observed(self) -> xr.DataArray:
        return labelled(self._training.y, self._training.target, row=self._predictors.row_labels)

    def _data_at(self, rows: Rows) -> Data:
        return self.estimator._data_at(self._training, rows)

    def _simulator(self, seed: int | None) -> Callable[[Rows], np.ndarray]:
        """Return a function that draws a chunk's outcomes, from a new stream at each call."""
        model = self.estimator._sampler(self._training).model
        streams = itertools.count()

        def simulate(rows: Rows) -> np.ndarray:
            key = self._key(seed, next(streams))
            y = predictive.simulate(model, key, self._sites(rows), self._data_at(rows))
            return self._outcomes(y[..., : len(rows.labels)], rows)

        return simulate

    def _log_likelihood(self) -> xr.DataArray:
        return self._log_densities(self._training.rows, self._training.model_y).collect()

    def _log_densities(self, rows: Rows, y: np.ndarray) -> RowDraws:
        """Draws of the log density of each row's `y`, which is in the model's units."""
        model = self.estimator._sampler(self._training).model

        def log_densities(chunk: Rows) -> np.ndarray:
            data = self._data_at(chunk) | {"y": padded(y[chunk.labels], y.dtype)}
            values = predictive.log_likelihood(model, self._sites(chunk), data)
            return values[..., : len(chunk.labels)].astype(float)

        numbered = rows._replace(labels=np.arange(len(rows.labels)))
        return replace(self._row_draws(numbered, log_densities), labels=rows.labels)

    def _checks(self) -> Iterable[Check]:
        places = some_rows(len(self._training.y), MOST_ROWS)
        rows = self._training.rows.take(places)
        columns = pd.DataFrame(rows.bins.T, columns=self._predictors.encoder.names)
        return self._thinned(residual_checks.NUM_DRAWS)._checks_at(rows, places, columns)

    @property
    def _judged(self) -> xr.Dataset:
        """The variables that must converge.

        A fit that chooses its run length is also judged on its predictions at many more rows than
        `f` has.
        """
        posterior, rows = self._groups["posterior"], self._training.rows
        if self._chains.run.max_sweeps is None or "forest" not in self._recorded:
            return posterior
        rows = rows.take(some_rows(len(rows.labels), JUDGED_ROWS))
        values = self._judged_at(rows)
        outputs = {"output": np.arange(values.shape[2])} if values.ndim > 3 else {}
        draws = by_draw(values, **outputs, row=np.asarray(rows.labels))
        return posterior.assign({"the predictions": draws})

    def _judged_at(self, rows: Rows) -> np.ndarray:
        return self._identified(self._values(rows._replace(groups=None)))

    def _identified(self, values: np.ndarray) -> np.ndarray:
        """The identified function of the forests' values, on which predictions depend."""
        return values

    def _warn(self) -> None:
        super()._warn()
        stats, limit = self._chains.stats, self.estimator.max_depth
        share = max(stats[name].mean() for name in stats if name.endswith("at_depth_limit"))
        if share > DEPTH_PRESSURE:
            deeper = f"with max_depth={min(limit + 2, 12)} or " * (limit < 12)
            warn(
                f"{share:.0%} of the trees reach the depth limit of {limit}, which may hold the "
                f"fit back. Refit {deeper}with more trees."
            )
