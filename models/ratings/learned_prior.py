"""A prior of the scale-usage model that learns how much the respondents' habits vary.

A habit of answering high adds v to every covariance, and so does an opinion that all questions
share. Only contrasts between questions are free of both. So Σ is built from the contrasts, and the
part that they leave open gets a prior of its own.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy.linalg import helmert

from bayesnp.kernels.block import Sites
from bayesnp.kernels.clusters import normals
from bayesnp.models.distributions.gamma_family import QuickGamma, QuickWishart


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Learned:
    """The hyperparameters of `sample`.

    `pairs` weighs the covariances in a mean that is expected to be near 0. `widths` has that mean's
    prior scale below 0 and above it, in units of the contrasts' mean variance.

    If `is_stretched`, a part of each location is stretched by the respondent's σ. Only questions
    that are worded both ways can tell that part from a shared opinion.
    """

    pairs: Array
    widths: Array
    is_stretched: bool = field(default=False, metadata={"static": True})


class TwoPieceT(dist.Distribution):
    """Student's t of 2 degrees of freedom, truncated to be positive.

    Its scale is `widths[0]` below `peak`, and `widths[1]` above it.
    """

    support = dist.constraints.positive
    pytree_data_fields = ("peak", "widths")

    def __init__(self, peak: Array, widths: Array) -> None:
        self.peak, self.widths = peak, widths
        super().__init__(validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        least, most = self._areas
        area = jax.random.uniform(key, sample_shape, minval=least, maxval=most)
        width = self._width(area)
        return jnp.maximum(self.peak + area / jnp.sqrt(1 - (area / width) ** 2 / 2), 1e-6 * width)

    def log_prob(self, value: Any) -> Array:
        (least, most), distance = self._areas, value - self.peak
        return -1.5 * jnp.log1p((distance / self._width(distance)) ** 2 / 2) - jnp.log(most - least)

    def _width(self, distance: Array) -> Array:
        return jnp.where(distance < 0, self.widths[0], self.widths[1])

    @property
    def _areas(self) -> tuple[Array, Array]:
        """The integrals of the unnormalised density from its peak to 0, and to infinity."""
        width = self._width(-self.peak)
        return -self.peak / jnp.sqrt(1 + (self.peak / width) ** 2 / 2), self.widths[1] * 2**0.5


def sample(learned: Learned, df: Array, bound: Array) -> Sites:
    """Declare the prior, and return the sites `precision`, which is Σ⁻¹, and those of the habits.

    With H for `contrasts`, M questions' errors e have the contrasts H e and the mean ē::

        s ~ Exponential, of mean δ C²                   `contrast_scale`
        the covariance of H e ~ InverseWishart(δ − 1, s I)    its inverse is `contrast_precision`
        ē | H e ~ N(βᵀ H e, ω)
        β ~ N(0, I / M)                                 `common_slopes`
        ω ~ `common_prior`                              `common_variance`
        √v ~ HalfNormal(C)                              `location_sd`
        h ~ HalfNormal(1), and a = `scale_df(h)`        `scale_spread`
        √w ~ HalfNormal(C), if `learned.is_stretched`   w is `stretched_variance`

    A location then has the variance v + σᵢ² w.
    """
    size = len(learned.pairs)
    scale = numpyro.sample("contrast_scale", dist.Exponential(scale_rate(df, bound)))
    matrix = numpyro.sample("contrast_precision", QuickWishart(df - 1, scale * jnp.eye(size - 1)))
    slopes = numpyro.sample(
        "common_slopes", dist.Normal(jnp.zeros(size - 1), size**-0.5).to_event()
    )
    variance = numpyro.sample("common_variance", common_prior(learned, matrix, slopes))
    sites = {
        "precision": numpyro.deterministic("precision", precision_of(matrix, slopes, variance)),
        "location_sd": numpyro.sample("location_sd", dist.HalfNormal(bound)),
        "scale_spread": numpyro.sample("scale_spread", dist.HalfNormal(1.0)),
    }
    if learned.is_stretched:
        squared = QuickGamma(jnp.float32(0.5), 0.5 / bound**2)
        sites["stretched_variance"] = numpyro.sample("stretched_variance", squared)
    return sites


def common_prior(learned: Learned, contrast_precision: Array, slopes: Array) -> TwoPieceT:
    """The prior of ω, which adds to every covariance. At its peak their weighted mean is 0."""
    covariance, loadings = inverse(contrast_precision), contrasts(len(slopes) + 1).T + slopes
    peak = -jnp.sum(learned.pairs @ loadings * (loadings @ covariance))
    return TwoPieceT(peak, learned.widths * jnp.diagonal(covariance).mean())


def precision_of(contrast_precision: Array, slopes: Array, variance: Array) -> Array:
    to_contrasts = contrasts(len(slopes) + 1)
    row = 1 / (len(slopes) + 1) - slopes @ to_contrasts
    matrix = to_contrasts.T @ contrast_precision @ to_contrasts + jnp.outer(row, row) / variance
    return (matrix + matrix.T) / 2


def inverse(matrix: Array) -> Array:
    root = solve_triangular(normals.cholesky(matrix), jnp.eye(len(matrix)), lower=True)
    return root.T @ root


def contrasts(size: int) -> Array:
    """Orthonormal rows that each sum to 0."""
    return jnp.asarray(helmert(size), jnp.float32)


def scale_rate(df: Array, bound: Array) -> Array:
    return 1 / (df * bound**2)


def scale_df(spread: Any) -> Any:
    """a, such that log σ² has a standard deviation of about `spread` if that is small."""
    return 2 + 2 / (spread**2 + 1e-3)


def location_variance(sites: Sites, prior: Any) -> Array:
    """The variance of τ, which is by respondent if a part of it is stretched."""
    if prior.learned is None:
        return prior.location_variance
    if "stretched_variance" in sites:
        return sites["location_sd"] ** 2 + sites["stretched_variance"] / sites["sharpness"]
    return sites["location_sd"] ** 2
