"""A user's model with its arguments, in the form that the samplers take."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to

from bayesnp.custom.sites import Scheme, Source, Trees, TreesPrior
from bayesnp.kernels.block import Data, Model, Sites
from bayesnp.kernels.target import Trace, run_model, site_log_prob
from bayesnp.models.custom.site_terms import unwrap
from bayesnp.models.distributions.sticks import LogStickBreaking


def _as_array(value: Any) -> Any:
    """JAX takes no pandas column."""
    is_numbers = isinstance(value, pd.Series) and value.dtype.kind in "biuf"
    return value.to_numpy() if is_numbers else value


class _Observe(numpyro.primitives.Messenger):
    """Sets the sites `names` to the values `y` or, if `y` is None, lets them be drawn."""

    def __init__(self, names: tuple[str, ...], y: Mapping[str, Any] | None) -> None:
        self.names, self.y = names, y
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        msg["value"] = _as_array(msg.get("value"))
        if msg["type"] != "sample" or msg["name"] not in self.names:
            return
        if self.y is None and msg["value"] is not None:
            # The data may have more batch dimensions than their distribution.
            fn, shape = msg["fn"], jnp.shape(msg["value"])
            batch = shape[: len(shape) - fn.event_dim]
            msg["fn"] = fn.expand(jnp.broadcast_shapes(fn.batch_shape, batch))
        msg["value"], msg["is_observed"] = self.y and self.y[msg["name"]], self.y is not None


class _SplitText(numpyro.primitives.Messenger):
    """Sets every forest's rule for text columns, so that an old fit keeps its original rule."""

    def __init__(self, text_splits: str) -> None:
        self.text_splits = text_splits
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if isinstance(fn := msg.get("fn"), TreesPrior):
            settings = replace(fn.source.settings, text_splits=self.text_splits)
            msg["fn"] = TreesPrior(replace(fn.source, settings=settings), fn.scale)


@dataclass(frozen=True, eq=False)
class Bound:
    """A model that is bound to its arguments.

    The arguments are constants, as in NumPyro. Only the values of the `outcomes` are passed as
    data.
    """

    model: Model
    args: tuple
    kwargs: dict[str, Any]
    outcomes: tuple[str, ...] = ()
    text_splits: str = "sets"

    def __call__(self, y: Mapping[str, Any] | None = None, **for_blocks: Any) -> None:
        with _Observe(self.outcomes, y), _SplitText(self.text_splits):
            self.model(
                *map(_as_array, self.args), **{k: _as_array(v) for k, v in self.kwargs.items()}
            )

    def survey(self, schemes: Mapping[str, Scheme] | None = None, y: Any = None) -> Trace:
        """Trace the model abstractly, for its sites' names, shapes and constants."""
        trace: Trace = {}

        def run(key: Array) -> Sites:
            trace.update(self.trial_trace(key, {"y": y}, schemes or {}))
            return {
                name: site["value"]
                for name, site in trace.items()
                if site["type"] in ("sample", "deterministic")
            }

        shapes = jax.eval_shape(run, jax.random.key(0))
        return {name: site | {"like": shapes.get(name)} for name, site in trace.items()}

    def trial_trace(self, key: Array, data: Data, schemes: Mapping[str, Scheme]) -> Trace:
        """Trace the model with random values at its latent sites, and trees without splits."""

        def trial(site: dict[str, Any]) -> Any:
            if site["type"] != "sample" or site["is_observed"]:
                return None
            if isinstance(site["fn"], TreesPrior):
                return site["fn"].source.stumps(
                    schemes.get(site["name"]) or site["fn"].source.scheme
                )
            return _trial_value(numpyro.prng_key(), site["fn"], site["kwargs"]["sample_shape"])

        seeded = handlers.seed(handlers.substitute(self, substitute_fn=trial), key)
        return handlers.trace(seeded).get_trace(**data)

    def trial(self, key: Array, data: Data) -> Sites:
        """Random trial values of the latent sites, with the forests' outputs, which are 0."""
        return state_sites(self.trial_trace(key, data, {}))

    def totals(self, sites: Sites, data: Data) -> dict[str, Array]:
        """Each sample site's log density."""
        trace = run_model(self, sites, data)
        return {
            name: site_log_prob(site, True).sum()
            for name, site in trace.items()
            if site["type"] == "sample"
        }

    def record(self, sites: Sites, data: Data) -> Sites:
        """The latent and deterministic sites."""
        kept = {
            name: site["value"]
            for name, site in run_model(self, sites, data).items()
            if is_kept(site)
        }
        return {k: v.forest if isinstance(v, Trees) else jnp.asarray(v) for k, v in kept.items()}


def plain_function(model: Model) -> Model:
    """The model inside any handlers."""
    while isinstance(model, numpyro.primitives.Messenger):
        model = model.fn
    return model


def is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_kept(site: dict[str, Any]) -> bool:
    return is_latent(site) or site["type"] == "deterministic"


def is_outcome(site: dict[str, Any]) -> bool:
    """Whether a site is observed, and is not a `factor`."""
    return (
        site["type"] == "sample"
        and site["is_observed"]
        and not isinstance(unwrap(site["fn"])[0], dist.Unit)
    )


def sources(trace: Trace) -> dict[str, Source]:
    """The forests, by the names of their trees' sites, which `scope` may have changed."""
    return {
        name: replace(site["fn"].source, name=name.removesuffix("_trees"))
        for name, site in trace.items()
        if isinstance(site.get("fn"), TreesPrior)
    }


def state_sites(trace: Trace) -> Sites:
    """The values that a sampler's state holds: the latent sites and the forests' outputs."""
    outputs = {source.name for source in sources(trace).values()}
    return {
        name: site["value"] for name, site in trace.items() if is_latent(site) or name in outputs
    }


def num_labels(fn: Any) -> int | None:
    """The number of values of a categorical or Bernoulli distribution."""
    base = unwrap(fn)[0]
    # Its `probs` would compute on a tracer that has expired.
    if isinstance(base, dist.CategoricalLogits):
        return jnp.shape(base.logits)[-1]
    if isinstance(base, dist.CategoricalProbs):
        return jnp.shape(base.probs)[-1]
    return 2 if isinstance(base, dist.BernoulliProbs | dist.BernoulliLogits) else None


def _trial_value(key: Array, fn: Any, sample_shape: tuple[int, ...]) -> Any:
    shape = fn.shape(sample_shape)
    if isinstance(unwrap(fn)[0], LogStickBreaking):
        return jax.nn.log_softmax(jax.random.uniform(key, shape) - jnp.arange(shape[-1]) / 2)
    if size := num_labels(fn):
        return jax.random.randint(key, shape, 0, size)
    if fn.support.is_discrete:
        return fn.sample(key, sample_shape)
    transform = biject_to(fn.support)
    return transform(jax.random.uniform(key, transform.inverse_shape(shape), minval=-2, maxval=2))
