"""What any NumPyro model's density says of a forest's values, and whether it is conjugate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax

from bayesnp.kernels.block import Data, Model, Sites
from bayesnp.kernels.target import run_model
from bayesnp.kernels.variates.standard import normal_excess, polya_gamma
from bayesnp.models.custom import site_terms
from bayesnp.models.custom.form import Degree, Program
from bayesnp.models.custom.normal_score import is_normal_cdf, normal_score
from bayesnp.models.custom.site_terms import unwrap

_FAMILIES = {
    "normal": (dist.Normal, "loc"),
    "logit": (dist.BernoulliLogits, "logits"),
    "probit": (dist.BernoulliProbs, "probs"),
}
"""Each distribution, and its parameter that the forest enters."""

KINDS = tuple(_FAMILIES)
"""The conjugate likelihoods. Any other is "metropolis" or, if it may couple rows, "coupled"."""


class Likelihood(NamedTuple):
    """The terms `names` of a model, as functions of the forest's site `output`."""

    model: Model
    output: str
    names: tuple[str, ...]
    sites: Sites
    data: Data

    def terms(self, f: Array) -> dict[str, Array]:
        return site_terms.terms(self.model, self.names, self.sites | {self.output: f}, self.data)

    def slope(self, f: Array) -> Array:
        def total(f: Array) -> Array:
            return jnp.asarray(sum(v.sum() for v in self.terms(f).values()), float)

        return jax.grad(total)(f)

    def slope_and_curvature(self, f: Array) -> tuple[Array, Array]:
        return jax.jvp(self.slope, (f,), (-jnp.ones_like(f),))

    def site(self, name: str, f: Array) -> tuple[Any, Array, dict[str, Any]]:
        site = run_model(self.model, self.sites | {self.output: f}, self.data)[name]
        return *unwrap(site["fn"]), site

    def parameter(self, kind: str, name: str) -> Callable[[Array], Array]:
        return lambda f: getattr(self.site(name, f)[0], _FAMILIES[kind][1])

    def score(self, kind: str, name: str) -> Callable[[Array], Any]:
        """The linear predictor of the site `name`, which conjugacy needs affine in the forest."""
        parameter = self.parameter(kind, name)
        return (lambda f: normal_score(parameter, f)) if kind == "probit" else parameter

    def couples_rows(self) -> bool:
        """False only if each element of each term is proved to involve one row at most."""
        terms = Program(self.terms, self.sites[self.output]).outputs
        return not all(term.keeps_rows_apart for term in terms)

    def is_conjugate(self, kind: str) -> bool:
        """Whether the likelihood is of this `kind`. True only if the traced program proves it."""
        fits = (self._fits(kind, name) for name in self.names)
        return (kind == "normal" or len(self.names) == 1) and all(fits)

    def _fits(self, kind: str, name: str) -> bool:
        def rest(f: Array) -> Any:
            fn, mask, site = self.site(name, f)
            return getattr(fn, "scale", None), mask, site["value"], site["scale"]

        f = self.sites[self.output]
        fn, _, site = self.site(name, f)
        if type(fn) is not _FAMILIES[kind][0] or site_terms.depends(rest, f):
            return False
        if kind == "probit" and not is_normal_cdf(self.parameter(kind, name), f):
            return False
        (score,) = Program(self.score(kind, name), f).outputs
        if score.degree > Degree.AFFINE or not score.keeps_rows_apart:
            return False
        shapes = site["fn"].shape(), jnp.shape(site["value"])
        one_for_each_row = all(shape == f.shape for shape in shapes) and score.is_in_order(len(f))
        return kind == "normal" or (one_for_each_row and site["scale"] is None)

    def conjugate(self, kind: str, key: Array) -> tuple[Array, Array]:
        """Each row's slope and curvature of a log likelihood that is quadratic in the forest.

        A binary likelihood is made so by fresh auxiliary variables: Albert and Chib's truncated
        normals for a probit, and Pólya-Gamma variables for a logit.
        """
        f = self.sites[self.output]
        if kind == "normal":
            return self.slope_and_curvature(f)
        score, derivative = jax.jvp(self.score(kind, self.names[0]), (f,), (jnp.ones_like(f),))
        _, mask, site = self.site(self.names[0], f)
        sign, derivative = 2.0 * site["value"] - 1, derivative * mask
        if kind == "probit":
            return derivative * (sign * normal_excess(key, -sign * score) - score), derivative**2
        weights = polya_gamma(key, score)
        return derivative * (sign / 2 - weights * score), derivative**2 * weights

    def expanded(
        self, center: Array, spread: Array, inverse_step_limit: Array
    ) -> tuple[Array, Array]:
        """As `conjugate`, from a Laplace approximation about `center` and not the present values.

        The slope and curvature are averaged over `center` ± `spread`. At a single point, the rows'
        approximation errors would share a sign and add up within a leaf. The center is first
        shifted by a constant, to follow any shift that an intercept has absorbed. The curvature is
        floored so that no row's Newton step exceeds 1 / `inverse_step_limit`.
        """

        def at(center: Array) -> tuple[Array, Array]:
            both = jax.vmap(self.slope_and_curvature)(jnp.stack([center - spread, center + spread]))
            slope, curvature = (jnp.nan_to_num(part).mean(0) for part in both)
            curvature = jnp.where(
                curvature.clip(0).sum() > 1e-6 * slope @ slope, curvature, slope**2
            )
            return slope, jnp.maximum(curvature, inverse_step_limit * abs(slope))

        def follow(center: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
            slope, curvature = at(center)
            shift = slope.sum() / (curvature.sum() + abs(slope.sum()) + 1e-30)
            return center + shift, (center, slope, curvature)

        center, slope, curvature = (part[-1] for part in lax.scan(follow, center, length=3)[1])
        return slope + curvature * (center - self.sites[self.output]), curvature
