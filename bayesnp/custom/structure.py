"""Inspects a user's model, by tracing it abstractly and by running it at trial values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array, lax

from bayesnp.custom.bound import Bound
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.target import Trace
from bayesnp.models.custom import site_terms
from bayesnp.runtime.jit import UNOPTIMISED_CODEGEN, Jit

_TRIALS = 6


@dataclass
class Structure:
    bound: Bound
    trace: Trace
    data: Data

    def by_form(self, function: Callable[[Sites], Any]) -> Any:
        """Call `function` on abstract sites, so that its answer depends on structure alone."""
        answers = []
        jax.eval_shape(
            lambda key: answers.append(function(self.bound.trial(key, self.data))),
            jax.random.key(0),
        )
        return answers[0]

    def at_trials(self, function: Callable[[Array, Sites], Any]) -> Any:
        """Evaluate `function` at several random values of the sites, and stack the results."""

        def one(key: Array) -> Any:
            sites = self.bound.trial(key, self.data)
            return function(key, sites | self.scattered_forests(key, sites))

        keys = jax.random.split(jax.random.key(0), _TRIALS)
        return jax.device_get(
            Jit(lambda keys: lax.map(one, keys), options=UNOPTIMISED_CODEGEN)(keys)
        )

    def scattered_forests(self, key: Array, sites: Sites) -> Sites:
        """Standard normal trial values of each forest's output."""
        return {
            name: jax.random.normal(jax.random.fold_in(key, number), sites[name].shape)
            for number, name in enumerate(self.data["forests"])
        }

    def dependents(self, name: str) -> tuple[str, ...]:
        return self.by_form(lambda sites: site_terms.dependents(self.bound, name, sites, self.data))
