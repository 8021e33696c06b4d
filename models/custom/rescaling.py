"""A non-centred update of the sites that set forests' scales, which rescales the leaves too.

Given its leaves, a scale can hardly move, and a scale near zero keeps the leaves near zero too.
With leaves / scale held fixed, only the likelihood and the scale's prior constrain it.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from numpyro.primitives import Messenger

from bayesnp.kernels.blackjax_block import BlackJAXBlock
from bayesnp.kernels.block import Context, Info, Model, Sites, State
from bayesnp.kernels.target import Target, conditional_target, run_model

REFRESH_SWEEPS = 32
"""Rescaling magnifies a cached output's rounding errors, so it is recomputed this often."""


class _Stretched(Messenger):
    """The model with each forest's leaves / scale held constant."""

    def __init__(self, model: Model, sites: Sites, scales: dict[str, Array]) -> None:
        self.sites, self.scales, self.ratios = sites, scales, dict[str, Array]()
        super().__init__(model)

    def process_message(self, msg: dict[str, Any]) -> None:
        name = msg.get("name")
        if name in self.scales:
            self.ratios[name.removesuffix("_trees")] = msg["fn"].scale / self.scales[name]
            msg["value"], msg["stop"] = self.sites[name], True
        elif msg["type"] == "deterministic" and name in self.ratios:
            msg["value"] = self.sites[name] * self.ratios.pop(name)


@dataclass(frozen=True)
class RescalingBlock(BlackJAXBlock):
    """Slice steps on `sites` under the `_Stretched` model, after which the leaves are rescaled.

    The steps are not tuned. The block has no state and no statistics, so it can be added to any
    saved chain.
    """

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        return {}

    def target(self, sites: Sites, context: Context) -> Target:
        scales = forest_scales(context.model, sites, context.data)
        others = {name: value for name, value in sites.items() if name not in scales}
        model = _Stretched(context.model, sites, scales)
        return conditional_target(model, self.sites, others, context.data)

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        untuned_state = State(state.sites, super().init(state.sites, context))
        sites = super().step(key, untuned_state, context)[0].sites
        before = forest_scales(context.model, state.sites, context.data)
        for site, scale in forest_scales(context.model, sites, context.data).items():
            name, forest = site.removesuffix("_trees"), sites[site].forest
            forest = replace(forest, value=stretch(forest.value, scale / before[site]))
            sites[site] = replace(sites[site], forest=forest)
            sites[name] = lax.cond(
                context.sweep % REFRESH_SWEEPS == 0,
                lambda forest, bins, _: forest(bins),
                lambda _, __, cached: cached,
                *(forest, jnp.asarray(context.data["forests"][name][0]), sites[name]),
            )
        return State(sites, {}), {}


def stretch(value: Array, ratio: Array) -> Array:
    return value * ratio


def forest_scales(model: Model, sites: Sites, data: dict[str, Any]) -> dict[str, Array]:
    """Each forest's scale, keyed by the name of the site of its trees."""
    trace = run_model(model, sites, data)
    return {f"{name}_trees": trace[f"{name}_trees"]["fn"].scale for name in data["forests"]}
