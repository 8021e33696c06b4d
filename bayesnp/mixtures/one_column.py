"""What the models of one column share: checking the input, and evaluating the draws."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from bayesnp.core.estimator import Estimator
from bayesnp.core.result import Result
from bayesnp.core.row_draws import log_mean
from bayesnp.kernels.probes import probe_rows
from bayesnp.mixtures import measures
from bayesnp.mixtures.curve_draws import AtLast, CurveDraws
from bayesnp.mixtures.units import Units
from bayesnp.runtime.model_arrays import single
from bayesnp.summaries.arrays import by_draw, labelled
from bayesnp.summaries.bands import Band

E = TypeVar("E", bound=Estimator)


@dataclass(frozen=True, eq=False)
class ColumnTraining:
    """The training data of one column.

    `values` are in the user's units. `codes` are each row's group, or all 0.
    """

    name: str
    row_labels: np.ndarray
    values: np.ndarray
    codes: np.ndarray
    units: Units


class ColumnResult(Result[E, Any]):
    """A fit of one column.

    Its private methods take values in the user's units, with the `codes` of their groups, and
    answer in the user's units.
    """

    _training: ColumnTraining

    @property
    @abstractmethod
    def _draws(self) -> CurveDraws: ...

    def _read(self, method: str, codes: Any, at: np.ndarray, reduce: Any) -> np.ndarray:
        """Call a method of the curves. The output's last axes are `codes` and `at`, broadcast."""
        pairs = np.stack(np.broadcast_arrays(single(codes), single(at)), axis=-1)
        values = self._draws.read(AtLast(method), pairs.reshape(-1, 2), reduce=reduce)
        return values.reshape(*values.shape[:-1], *pairs.shape[:-1])

    def _log_densities(self, codes: Any, values: np.ndarray, reduce: Any = log_mean) -> np.ndarray:
        units = self._training.units
        logs = self._read(
            "log_pdf", codes, units.to_model(values), lambda x: reduce(x.astype(float))
        )
        return logs + units.log_slope(values)

    def _densities(self, codes: Any, values: np.ndarray, band: Band) -> np.ndarray:
        units = self._training.units
        heights = self._read("log_pdf", codes, units.to_model(values), band.of_exp)
        return heights * np.exp(units.log_slope(values))

    def _shares_below(self, codes: Any, values: np.ndarray, band: Band) -> np.ndarray:
        return self._read("cdf", codes, self._training.units.to_model(values, False), band)

    def _quantiles(self, codes: Any, levels: np.ndarray, band: Band) -> np.ndarray:
        units = self._training.units
        return self._read("quantile", codes, levels, lambda draws: band(units.to_user(draws)))

    def _probes(self) -> xr.DataArray:
        training = self._training
        rows = np.unique(probe_rows(len(training.values)))
        log_densities = self._log_densities(training.codes[rows], training.values[rows], np.asarray)
        return by_draw(log_densities, probe_row=training.row_labels[rows])

    def _log_likelihood(self) -> xr.DataArray:
        training = self._training
        log_densities = self._log_densities(training.codes, training.values, np.asarray)
        return by_draw(log_densities, row=training.row_labels)

    def _simulated(self, seed: int | None) -> xr.DataArray:
        training, key = self._training, self._key(seed, 1)
        draws = self._draws.read(measures.outcome, single(training.codes)[:, None], key=key)
        return by_draw(training.units.to_user(draws.astype(float)), row=training.row_labels)

    def _observed(self) -> xr.DataArray:
        training = self._training
        return labelled(training.values, training.name, row=training.row_labels)
