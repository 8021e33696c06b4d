"""The questions, the respondents and the missing answers of a scale-usage fit."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesnp import bands, predictive, rating_likelihood
from bayesnp.bands import Band
from bayesnp.kernels.block import Data
from bayesnp.models.cutpoints import Parabola
from bayesnp.models.scale_usage import scale_usage
from bayesnp.ratings import Ratings
from bayesnp.result import Result, by_draw
from bayesnp.settings import one_of, whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesnp.scale_usage import ScaleUsage  # noqa: F401

_CELLS_AT_ONCE = 1 << 22


class ScaleUsageResult(Result["ScaleUsage", Ratings]):
    """A fit of ratings. Its posterior has `cutpoints`, and the latents' `mean` and `covariance`."""

    _tables = (
        "means",
        "cutpoints",
        "covariance",
        "correlation",
        "respondents",
        "impute",
        "answer_probabilities",
        "answer_frequencies",
    )

    @property
    def levels(self) -> np.ndarray:
        """The scale, from its lowest answer."""
        return np.array(self._training.levels)

    def means(self, prob: float = 0.9) -> pd.DataFrame:
        """Each question's latent mean μ: `mean`, `lower` and `upper`."""
        return bands.as_frame(Band(prob)(self._draws("mean")), self._questions)

    def cutpoints(self, prob: float = 0.9) -> pd.DataFrame:
        """The upper end of each level but the last: `mean`, `lower` and `upper`."""
        index = pd.Index(self.levels[:-1], name="level")
        return bands.as_frame(Band(prob)(self._draws("cutpoints")), index)

    def covariance(self) -> pd.DataFrame:
        """The posterior mean of Σ."""
        return self._by_question(self._covariances.mean((0, 1)))

    def correlation(self) -> pd.DataFrame:
        """The posterior mean of the correlations in Σ, which are free of scale usage."""
        draws = self._covariances
        scales = np.sqrt(np.diagonal(draws, axis1=2, axis2=3))
        return self._by_question((draws / scales[..., None] / scales[..., None, :]).mean((0, 1)))

    def respondents(self) -> pd.DataFrame:
        """The posterior means and standard deviations of each `location` τ and `scale` σ."""
        means, within = (self._chains.state[f"private.habits.{k}"] for k in ("mean", "variance"))
        mean, sd = means.mean(0, dtype=float), np.sqrt(within.mean(0, dtype=float) + means.var(0))
        columns = {"location": mean[0], "location_sd": sd[0], "scale": mean[1], "scale_sd": sd[1]}
        return pd.DataFrame(columns, self._rows)

    def answer_probabilities(self) -> pd.DataFrame:
        """The posterior probability of each level, for each missing answer."""
        rows, questions = np.nonzero(~self._training.answered)
        index = pd.MultiIndex.from_arrays([self._rows[rows], self._questions[questions]])
        return pd.DataFrame(self._chances, index, self.levels)

    def impute(self, kind: str = "median") -> pd.DataFrame:
        """The ratings, with each missing answer at its posterior "median" or "mode"."""
        chances, codes = self._chances, self._training.codes.copy()
        is_median = one_of("median", "mode").check("kind", kind) == "median"
        codes[codes < 0] = (chances.cumsum(1) >= 0.5 if is_median else chances).argmax(1)
        return pd.DataFrame(self.levels[codes], self._rows, self._training.questions)

    def answer_frequencies(self, prob: float = 0.9, *, seed: int | None = None) -> pd.DataFrame:
        """Each answer's `observed` share, beside its `mean`, `lower` and `upper` in new surveys."""
        training, band = self._training, Band(prob)

        def shares(codes: np.ndarray) -> np.ndarray:
            counts = [((codes == k) & training.answered).sum(-2) for k in range(len(self.levels))]
            return np.stack(counts, axis=-1) / training.answered.sum(0)[:, None]

        sites = self._thinned(1000)
        index = pd.MultiIndex.from_product([self._questions, pd.Index(self.levels, name="level")])
        table = bands.as_frame(band(shares(self._simulate(sites, seed))), index)
        table.insert(0, "observed", shares(training.codes).ravel())
        return table

    def posterior_predictive(self, *, seed: int | None = None) -> xr.DataArray:
        """A survey of new respondents from each draw. Adds it to `idata`."""
        return self._publish(
            "posterior_predictive", self._surveys(self._simulate(self._recorded.whole(), seed))
        )

    def prior_predictive(self, num_samples: int = 500, *, seed: int | None = None) -> xr.DataArray:
        """The same under the prior. Adds it and `prior` to `idata`."""
        sampler, count = (
            self.estimator._sampler(self._training),
            whole(1).check("num_samples", num_samples),
        )
        sites = predictive.prior(sampler, self._key(seed), count, self._data)
        self._add_group("prior", xr.Dataset(self._variables(sites)))
        return self._publish("prior_predictive", self._surveys(sites["y"]))

    def plot(self) -> "Figure":
        """Draw the raw correlations beside the adjusted, the means, and the chains."""
        from bayesnp.plots import groups

        raw = self._by_question(self._observed().to_pandas().corr().to_numpy())
        posterior = self._groups["posterior"]
        moving = posterior["cutpoints"][..., 1:] if len(self.levels) > 3 else posterior["mean"]
        return groups.ratings(raw, self.correlation(), self.means(), moving)

    @property
    def _questions(self) -> pd.Index:
        return pd.Index(self._training.questions, name="question")

    @property
    def _rows(self) -> pd.Index:
        return pd.Index(self._training.row_labels, name="row")

    @cached_property
    def _data(self) -> Data:
        return self.estimator._data(self._training)

    @property
    def _chances(self) -> np.ndarray:
        counts = self._chains.state["private.answers.counts"].sum(0)
        own = counts.reshape(*self._training.codes.shape, -1)[~self._training.answered]
        return own / own.sum(1, keepdims=True)

    @property
    def _covariances(self) -> np.ndarray:
        return np.linalg.inv(self._recorded["precision"].astype(float))

    def _draws(self, name: str) -> np.ndarray:
        return self._groups["posterior"][name].to_numpy()

    def _by_question(self, matrix: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(matrix, self._questions, self._training.questions)

    def _simulate(self, sites: dict[str, np.ndarray], seed: int | None) -> np.ndarray:
        chains, count = sites["mean"].shape[:2]
        size, parts = max(_CELLS_AT_ONCE // (chains * self._training.codes.size), 1), []
        for start in range(0, count, size):
            draws = np.arange(start, start + min(size, count)).clip(max=count - 1)
            own = {name: values[:, draws] for name, values in sites.items()}
            y = predictive.simulate(scale_usage, self._key(seed, start), own, self._data)
            parts.append(y.astype(np.uint8))
        return np.concatenate(parts, axis=1)[:, :count]

    def _surveys(self, codes: np.ndarray) -> xr.DataArray:
        training = self._training
        axes = {"row": training.row_labels, "question": list(training.questions)}
        return by_draw(training.numbers[codes], **axes)

    def _variables(self, sites: dict[str, Any]) -> dict[str, xr.DataArray]:
        names, spacing = list(self._training.questions), self._data["prior"].spacing
        found = {
            "cutpoints": by_draw(sites["cutpoints"].astype(float), level=self.levels[:-1]),
            "mean": by_draw(sites["mean"].astype(float), question=names),
        }
        if "precision" in sites:
            covariance = np.linalg.inv(sites["precision"].astype(float))
            found["covariance"] = by_draw(covariance, question=names, other_question=names)
        if isinstance(spacing, Parabola):
            found["curvature"] = by_draw(spacing.most * np.tanh(sites["spacing"][..., 0] / 2.0))
        return found

    def _stats(self) -> dict[str, xr.DataArray]:
        if "precision" not in self._recorded:
            return super()._stats()
        # A nearly singular Σ slows every sampler.
        largest = np.linalg.eigvalsh(self._recorded["precision"])[..., -1].astype(float)
        return super()._stats() | {"smallest_eigenvalue": by_draw(1 / largest)}

    def _observed(self) -> xr.DataArray:
        training = self._training
        values = np.where(training.answered, training.numbers[training.codes], np.nan)
        axes = {"row": training.row_labels, "question": list(training.questions)}
        return xr.DataArray(values, axes, list(axes), f"{len(training.questions)} questions")

    def _log_likelihood(self) -> xr.DataArray:
        values = rating_likelihood.by_respondent(self._recorded.whole(), self._data)
        return by_draw(values, row=self._training.row_labels)

    def __repr__(self) -> str:
        levels = self._training.levels
        return f"{super().__repr__()}; {len(levels)} levels from {levels[0]!r} to {levels[-1]!r}"
