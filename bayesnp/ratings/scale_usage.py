"""Survey ratings, adjusted for how each respondent uses the scale."""

from dataclasses import dataclass
from typing import Any, ClassVar, Unpack

import numpy as np

from bayesnp.core.docstrings import documented
from bayesnp.core.estimator import Estimator, Keepable
from bayesnp.core.run_options import RunOptions
from bayesnp.core.runner import Runner
from bayesnp.errors import InputError
from bayesnp.inputs import roles
from bayesnp.inputs.labels import LEVELS
from bayesnp.inputs.ratings import Ratings
from bayesnp.inputs.settings import POSITIVES, VARIANCE, Kind, number, one_of, optional, setting
from bayesnp.kernels.block import Data
from bayesnp.kernels.sweep import Sampler
from bayesnp.models.ratings import scale_usage, scale_usage_sampler
from bayesnp.models.ratings.cutpoint_priors import GammaSpacings, Parabola, Spacing
from bayesnp.ratings.result import ScaleUsageResult
from bayesnp.runtime.model_arrays import single

_RHO = Kind(
    "a number above 0 and at most 1", lambda x: number(0).accepts(x) and x <= 1, float, float
)


class _Runner(Runner):
    run_defaults: ClassVar = {"num_samples": 2500}


@documented
@dataclass(frozen=True)
class ScaleUsage(Estimator):
    """Survey ratings, adjusted for how each respondent uses the scale.

    Respondent i's latent answers are N(μ + τᵢ, σᵢ² Σ), where τᵢ shifts and σᵢ stretches all of
    them. Cutpoints that all questions share turn the latent answers into ratings.

    References
    ----------
    Hans, Allenby, Craigmile, Lee, MacEachern and Xu, *Covariance Decompositions for Accurate
    Computation in Bayesian Scale-Usage Models*.

    Examples
    --------
    >>> import bayesnp as bnp
    >>> ratings = bnp.datasets.ratings(1000, num_questions=6, num_levels=5)
    >>> fit = bnp.ScaleUsage(levels=5).fit(ratings, seed=0)
    >>> correlation = fit.correlation()
    """

    levels: Any = setting(
        None,
        optional(LEVELS),
        "The answers in order, such as 0,1,2,3, or K for 1 to K. If not given, from the table.",
    )
    sampler: str = setting(
        "warp",
        one_of("warp", "decomposition", "standard"),
        "How the cutpoints are updated: warp, or the paper's slower decomposition or standard.",
    )
    cutpoints: str = setting(
        "free",
        one_of("free", "quadratic"),
        "Whether the cutpoints are free, or quadratic in their number, with one parameter.",
    )
    cutpoint_bound: float = setting(
        10.0, number(0), "C: the end cutpoints are −C and C, which sets the latent units."
    )
    gap_shape: Any = setting(
        (1.0,),
        POSITIVES,
        "α, the gamma shape of the spacings between free cutpoints: one number, or one for each "
        "spacing.",
    )
    mean_variance: Any = setting(
        16.0, VARIANCE, "V: the prior variance of μ, a number or a matrix."
    )
    covariance_df: float | None = setting(
        None,
        optional(number(0)),
        "δ, the degrees of freedom of Σ's inverse Wishart prior. If not given, the number of "
        "questions plus 5.",
    )
    covariance_scale: Any = setting(
        None,
        optional(VARIANCE),
        "Σ₀, the scale of that prior: a number or a matrix. If not given, Σ's prior mean is the "
        "identity.",
    )
    location_variance: float = setting(16.0, number(0), "The variance of respondents' locations τ.")
    scale_df: float = setting(
        5.0,
        number(2),
        "a: a respondent's σ² is inverse gamma, with shape a / 2 and mean 1. A larger a makes "
        "respondents' scales more alike.",
    )
    decomposition: str = setting(
        "default",
        one_of(*scale_usage_sampler.DECOMPOSITIONS),
        "How the decomposition sampler chooses the diagonal D in Σ = D + R: default, or optimal, "
        "by a search in every sweep.",
    )
    rho: float = setting(1.0, _RHO, "ρ: the decomposition sampler uses ρ times that D.")

    _name = "scale-usage"
    _training_type = Ratings
    _result_type = ScaleUsageResult
    _runner_type = _Runner

    def fit(self, ratings: roles.Answers, **run: Unpack[RunOptions]) -> ScaleUsageResult:
        """Sample the posterior of the questions' means and covariance.

        Parameters
        ----------
        ratings : DataFrame or array-like
            The answers, as a table of respondents by questions, all on one scale. An empty cell is
            taken as missing at random.

        Returns
        -------
        ScaleUsageResult
            The draws, with methods for the questions, the respondents and the missing answers.
        """
        return self._fit(Ratings.read(ratings, self.levels), run)

    def _sampler(self, training: Ratings | None) -> Sampler:
        free = training is None or len(training.levels) > 3
        return scale_usage_sampler.sampler(self.sampler, free, self.decomposition)

    def _keepable(self, training: Any) -> Keepable:
        return {"covariance": ("precision",)} | dict.fromkeys(
            ("cutpoints", "mean", "curvature"), ()
        )

    def _sweep_cost(self, training: Ratings) -> float:
        return 200 + 0.1 * training.codes.size

    def _data(self, training: Ratings) -> Data:
        size = len(training.questions)
        df = self.covariance_df or size + 5
        if df <= (least := size + 1 if self.covariance_scale is None else size - 1):
            raise InputError(f"covariance_df is {df}. With {size} questions, give over {least}.")
        scale = _matrix("covariance_scale", self.covariance_scale or df - size - 1, size)
        prior = scale_usage.Prior(
            mean_precision=single(
                np.linalg.inv(_matrix("mean_variance", self.mean_variance, size))
            ),
            covariance_df=single(df),
            covariance_scale=single(scale),
            location_variance=single(self.location_variance),
            scale_df=single(self.scale_df),
            spacing=self._spacing(len(training.levels) - 2),
            bound=single(self.cutpoint_bound),
            rho=single(self.rho),
        )
        y = training.codes.clip(0).astype(np.int32)
        return {"answered": training.answered, "prior": prior, "y": y}

    def _spacing(self, num_spacings: int) -> Spacing:
        if self.cutpoints == "quadratic":
            if num_spacings < 2:
                raise InputError("Three levels have no free cutpoint. Leave out cutpoints=.")
            return Parabola(num_spacings)
        if len(self.gap_shape) not in (1, num_spacings):
            raise InputError(
                f"gap_shape has {len(self.gap_shape)} numbers. Give 1 or {num_spacings}."
            )
        return GammaSpacings(single(np.broadcast_to(self.gap_shape, num_spacings)))


def _matrix(name: str, value: Any, size: int) -> np.ndarray:
    if not isinstance(value, tuple):
        return value * np.eye(size)
    if len(value) != size:
        raise InputError(f"With {size} questions, give a {name} of {size} × {size}, or a number.")
    return np.array(value)
