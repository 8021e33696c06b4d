"""The methods of a result that has random intercepts or slopes."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesnp.core.tables import printable_if
from bayesnp.errors import InputError
from bayesnp.inputs.settings import one_of
from bayesnp.summaries.arrays import by_draw
from bayesnp.trees.explain import ExplainedResult
from bayesnp.trees.result import E


class GroupedResult(ExplainedResult[E]):
    """A fit that may have had `group`."""

    @printable_if(lambda fit: fit._training.grouping is not None)
    def group_effects(
        self, prob: float = 0.9, *, slope: str | None = None, draws: bool = False
    ) -> pd.DataFrame | xr.DataArray:
        """Summarise each group's random intercept or slope, on the link's scale.

        With random slopes, the intercepts are those at the means of the slopes' columns.

        Parameters
        ----------
        prob : float, default 0.9
            The posterior probability that each interval holds.
        slope : str, optional
            A column of `slopes`. The table then has how far each group's coefficient, for one unit
            of that column, is from the average.
        draws : bool, default False
            Whether to give the draws, by (chain, draw, ...), in place of their mean and bounds.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The posterior `mean`, and the bounds `lower` and `upper`. The index is the group or,
            with several columns of groups, (factor, level). Competing causes of a survival fit add
            a first level, `cause`.
        """
        if self._training.grouping is None:
            raise InputError("This fit had no group. Refit with group=.")
        band, index = self._band(prob, draws, len(self._effect_index)), self._effect_index
        effects = self._recorded["group_effect"] if slope is None else self._slope_draws(slope)
        return band.table(self._link_unit * band(effects), index, dim="effect")

    def _slope_draws(self, name: str) -> np.ndarray:
        if (slopes := self._training.slopes) is None:
            raise InputError("This fit had no slopes. Refit with slopes=.")
        place = slopes.names.index(one_of(*slopes.names).check("slope", str(name)))
        return self._recorded["group_slopes"][..., place] / slopes.spread[place]

    @property
    def _effect_index(self) -> pd.Index:
        return self._training.grouping.index

    def _group_scales(self) -> dict[str, xr.DataArray]:
        if self._training.grouping is None:
            return {}
        scales = self._link_unit * self._recorded["group_scale"].astype(float)
        factors, slopes = self._training.grouping.names, self._training.slopes
        variables = {"group_scale": by_draw(scales, factor=factors)}
        if slopes is None:
            return variables
        covariance = self._recorded["group_covariance"].astype(float)
        sds, terms = np.sqrt(np.diagonal(covariance, 0, -2, -1)), ["intercept", *slopes.names]
        first, second = np.triu_indices(len(terms), 1)
        correlations = covariance[..., first, second] / (sds[..., first] * sds[..., second])
        pairs = [f"{terms[i]}, {terms[j]}" for i, j in zip(first, second, strict=True)]
        spreads = self._link_unit * sds[..., 1:] / slopes.spread
        return variables | {
            "slope_scale": by_draw(spreads, factor=factors, slope=slopes.names),
            "slope_correlation": by_draw(correlations, factor=factors, pair=pairs),
        }

    @property
    def _judged(self) -> xr.Dataset:
        if "group_effect" not in self._recorded:
            return super()._judged
        levels, draws = list(map(str, self._effect_index)), self._recorded["group_effect"]
        effects = by_draw(draws.reshape(*draws.shape[:2], -1), level=levels)
        return super()._judged.assign({"the groups' effects": effects})
