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
from bayesnp.models.ratings.learned_prior import Learned
from bayesnp.ratings.result import ScaleUsageResult
from bayesnp.runtime.model_arrays import single

_RHO = Kind(
    "a number above 0 and at most 1", lambda x: number(0).accepts(x) and x <= 1, float, float
)


_WIDTH = 0.04
"""The scale of the Student prior on the questions' mean correlation."""


class _Runner(Runner):
    run_defaults: ClassVar = {"num_samples": 2500}


@documented
@dataclass(frozen=True)
class ScaleUsage(Estimator):
    """Survey ratings, adjusted for how each respondent uses the scale.

    Respondent i's latent answers are N(μ + τᵢ, σᵢ² Σ), where τᵢ shifts and σᵢ stretches all of
    them. Cutpoints that all questions share turn the latent answers into ratings. The model learns
    how much those habits vary between respondents.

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
        None,
        optional(VARIANCE),
        "V: the prior variance of μ, a number or a matrix. If not given, 4 C², or 16 under the "
        "paper's prior.",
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
        "Σ₀, the scale of that prior in the paper's model: a number or a matrix. If not given, Σ's "
        "prior mean is the identity.",
    )
    location_variance: float | None = setting(
        None,
        optional(number(0)),
        "v, the variance of respondents' locations τ in the paper's model. If not given, 16.",
    )
    scale_df: float | None = setting(
        None,
        optional(number(2)),
        "a: in the paper's model, a respondent's σ² is inverse gamma, with shape a / 2 and mean 1. "
        "A larger a makes respondents' scales more alike. If not given, 5.",
    )
    decomposition: str = setting(
        "default",
        one_of(*scale_usage_sampler.DECOMPOSITIONS),
        "How the decomposition sampler chooses the diagonal D in Σ = D + R: default, or optimal, "
        "by a search in every sweep.",
    )
    rho: float = setting(1.0, _RHO, "ρ: the decomposition sampler uses ρ times that D.")
    prior: str | None = setting(
        None,
        optional(one_of("learned", "paper")),
        "Whether the spread of respondents' habits is learned, or fixed as in the paper. If not "
        "given, learned, unless covariance_scale, location_variance or scale_df is given.",
    )

    _name = "scale-usage"
    _training_type = Ratings
    _result_type = ScaleUsageResult
    _runner_type = _Runner

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prior == "learned" and self._given_of_paper:
            raise InputError(
                f"{self._given_of_paper[0]} belongs to the paper's prior. Leave it out, or give "
                'prior="paper".'
            )

    def fit(
        self,
        ratings: roles.Answers,
        *,
        predictors: roles.Covariates = None,
        reverse: roles.ColumnNames = None,
        **run: Unpack[RunOptions],
    ) -> ScaleUsageResult:
        """Sample the posterior of the questions' means and covariance.

        Parameters
        ----------
        ratings : DataFrame or array-like
            The answers, as a table of respondents by questions, all on one scale. An empty cell is
            taken as missing at random.
        predictors : DataFrame or array-like, optional
            A row for each respondent, of numbers or text, with no missing values. Each question's
            latent mean is then linear in these.
        reverse : str or list of str, optional
            The questions that are worded the other way, which help to tell a habit from an opinion.
            Pass their answers as they were given. Their means, coefficients and correlations are
            reported in the reversed sense.

        Returns
        -------
        ScaleUsageResult
            The draws, with methods for the questions, the respondents and the missing answers.
        """
        return self._fit(Ratings.read(ratings, self.levels, predictors, reverse), run)

    @property
    def _given_of_paper(self) -> list[str]:
        names = "covariance_scale", "location_variance", "scale_df"
        return [name for name in names if getattr(self, name) is not None]

    def _learns(self, training: Ratings | None) -> bool:
        """One question has no contrast from which to learn."""
        is_single = training is not None and len(training.questions) == 1
        return not (self.prior == "paper" or self._given_of_paper or is_single)

    def _sampler(self, training: Ratings | None) -> Sampler:
        free = training is None or len(training.levels) > 3
        return scale_usage_sampler.sampler(
            self.sampler, free, self.decomposition, self._learns(training)
        )

    def _keepable(self, training: Any) -> Keepable:
        return {"covariance": ("precision",)} | dict.fromkeys(
            ("cutpoints", "mean", "curvature", "coefficient", "location_sd", "log_scale_sd"), ()
        )

    def _sweep_cost(self, training: Ratings) -> float:
        return 200 + 0.1 * training.codes.size

    def _data(self, training: Ratings) -> Data:
        size = len(training.questions)
        df = self.covariance_df or size + 5
        if df <= (least := size + 1 if self.covariance_scale is None else size - 1):
            raise InputError(f"covariance_df is {df}. With {size} questions, give over {least}.")
        scale = _matrix("covariance_scale", self.covariance_scale or df - size - 1, size)
        learns = self._learns(training)
        mean_variance = self.mean_variance or (4 * self.cutpoint_bound**2 if learns else 16.0)
        prior = scale_usage.Prior(
            mean_precision=single(np.linalg.inv(_matrix("mean_variance", mean_variance, size))),
            covariance_df=single(df),
            covariance_scale=single(scale),
            location_variance=single(self.location_variance or 16),
            scale_df=single(self.scale_df or 5),
            spacing=self._spacing(len(training.levels) - 2),
            bound=single(self.cutpoint_bound),
            rho=single(self.rho),
            learned=_learned(training.signs) if learns else None,
        )
        y = training.codes.clip(0).astype(np.int32)
        X = {} if training.covariates is None else {"X": single(training.covariates.matrix)}
        return {"answered": training.answered, "prior": prior, "y": y} | X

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


def _learned(signs: np.ndarray) -> Learned:
    """An opinion raises the covariance of questions worded alike, and lowers that of the others.

    So the two kinds of pair get equal weight, and their mean is near 0. With only one kind it need
    not be, and a shared opinion makes it positive.
    """
    agree = np.outer(signs, signs) - np.eye(len(signs))
    kinds = [pairs / pairs.sum() for pairs in (agree > 0, agree < 0) if pairs.any()]
    is_mixed = bool(np.ptp(signs))
    widths = _WIDTH, _WIDTH if is_mixed else 3 * _WIDTH
    return Learned(single(np.mean(kinds, 0)), single(widths), is_mixed)


def _matrix(name: str, value: Any, size: int) -> np.ndarray:
    if not isinstance(value, tuple):
        return value * np.eye(size)
    if len(value) != size:
        raise InputError(f"With {size} questions, give a {name} of {size} × {size}, or a number.")
    return np.array(value)
