"""What a user's model shows when it is traced, and nothing in it is computed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from bayesnp.custom.bound import Bound
from bayesnp.kernels.block import Data, Sites
from bayesnp.kernels.target import Trace
from bayesnp.models.custom import site_terms


@dataclass
class Structure:
    bound: Bound
    trace: Trace
    data: Data

    def by_form(self, function: Callable[[Sites], Any]) -> Any:
        found = []
        jax.eval_shape(
            lambda key: found.append(function(self.bound.trial(key, self.data))), jax.random.key(0)
        )
        return found[0]

    def dependents(self, name: str) -> tuple[str, ...]:
        return self.by_form(lambda sites: site_terms.dependents(self.bound, name, sites, self.data))
