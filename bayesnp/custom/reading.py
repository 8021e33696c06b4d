"""Reads the form of a user's model: a block for each site, or an error that says why not."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from bayesnp.custom.bound import Bound, is_latent, num_labels, sources
from bayesnp.custom.given_blocks import GivenGibbs, given_block
from bayesnp.custom.sites import Source
from bayesnp.errors import InputError, listing
from bayesnp.kernels.blackjax_block import BlackJAXBlock
from bayesnp.kernels.block import Block, Context, Data, Sites, State
from bayesnp.kernels.target import Trace, run_model
from bayesnp.models.custom import site_terms
from bayesnp.models.custom.forest_block import UserForestBlock
from bayesnp.models.custom.label_blocks import UserLabelsBlock, UserSticksBlock
from bayesnp.models.custom.likelihood import KINDS, Likelihood
from bayesnp.models.distributions.sticks import LogStickBreaking
from bayesnp.runtime.jit import HASTY, Jit
from bayesnp.runtime.keys import as_key

_TRIALS = 6
_OWN_BLOCK = "Give it your own Gibbs function in blocks="


@dataclass
class Reader:
    """Reads the form of a model, and checks it at trial values."""

    bound: Bound
    trace: Trace
    data: Data

    def at_trials(self, function: Callable[[Array, Sites], Any]) -> Any:
        def one(key: Array) -> Any:
            sites = self.bound.trial(key, self.data)
            return function(key, sites | self.scattered_forests(key, sites))

        keys = jax.random.split(jax.random.key(0), _TRIALS)
        return jax.device_get(Jit(lambda keys: lax.map(one, keys), options=HASTY)(keys))

    def scattered_forests(self, key: Array, sites: Sites) -> Sites:
        return {
            name: jax.random.normal(jax.random.fold_in(key, number), sites[name].shape)
            for number, name in enumerate(self.data["forests"])
        }

    def by_form(self, function: Callable[[Sites], Any]) -> Any:
        found = []
        jax.eval_shape(
            lambda key: found.append(function(self.bound.trial(key, self.data))), jax.random.key(0)
        )
        return found[0]

    def dependents(self, name: str) -> tuple[str, ...]:
        return self.by_form(lambda sites: site_terms.dependents(self.bound, name, sites, self.data))

    def start_densities(self) -> dict[str, float]:
        """Refuse a model that has no start, and return numbers that tell it from other models."""

        def totals(key: Array) -> tuple[dict[str, Array], dict[str, Array]]:
            sites = self.bound.start(key, self.data)
            moved = sites | self.scattered_forests(key, sites)  # at 0, their role would not show
            marks = {f"density of {k}": v for k, v in self.bound.totals(moved, self.data).items()}
            for name, site in run_model(self.bound, moved, self.data).items():
                if site["type"] == "deterministic":
                    marks[f"value of {name}"] = jnp.sum(abs(site["value"] + 1.0))
            return self.bound.totals(sites, self.data), marks

        found, marks = Jit(totals, options=HASTY)(as_key(np.zeros(2, np.uint32)))
        for name, total in found.items():
            if not np.isfinite(total):
                raise InputError(
                    f"The density of site {name!r} is {total} at every trial start. Look for gaps "
                    "in the data, or for values or parameters that its distribution does not allow."
                )
        return {name: float(mark) for name, mark in marks.items()}

    def blocks(self, given: Mapping) -> list[tuple[Block, tuple[str, ...], str]]:
        latent = [name for name, site in self.trace.items() if is_latent(site)]
        own, forests, found, rest = [], sources(self.trace), [], []
        for key, how in given.items():
            sites = (key,) if isinstance(key, str) else tuple(key)
            block, label = given_block(sites, how)
            for name in sites:
                self._check_given(name, block, [site for site in latent if site not in forests])
                latent.remove(name)
            own.append((block, sites, label))
        for name in latent:
            site = self.trace[name]
            if name in forests:
                found.append(self.forest(name, forests[name]))
            elif is_special(site):
                found.append(self.sticks(name))
            elif site["fn"].support.is_discrete:
                found.append(self.labels(name))
            else:
                rest.append(name)
        nuts = [(BlackJAXBlock("nuts", tuple(rest)), tuple(rest), "nuts")] if rest else []
        return [*found, *own, *nuts]

    def _check_given(self, name: str, block: Block, free: list[str]) -> None:
        if name not in free:
            raise InputError(
                f"blocks names {name!r}. Name each of {listing(free, 20)} once at most."
            )
        site = self.trace[name]
        if not isinstance(block, GivenGibbs) and (
            site["fn"].support.is_discrete or is_special(site)
        ):
            raise InputError(f"BlackJAX cannot move site {name!r}. {_OWN_BLOCK}.")

    def forest(self, site: str, source: Source) -> tuple[Block, tuple[str, ...], str]:
        names = self.dependents(source.name)

        def likelihood(sites: Sites) -> Likelihood:
            return Likelihood(self.bound, source.name, names, sites, self.data)

        def is_conjugate(kind: str) -> bool:
            if not self.by_form(lambda sites: likelihood(sites).could_be(kind)):
                return False
            return self.at_trials(lambda key, sites: likelihood(sites).holds(kind, key)).all()

        kind = next(filter(is_conjugate, KINDS), "metropolis") if names else "normal"
        label = "forest, Metropolis" if kind == "metropolis" else f"forest, conjugate {kind}"
        return UserForestBlock.of(source.name, site, kind, names), (site,), label

    def sticks(self, name: str) -> tuple[Block, tuple[str, ...], str]:
        names = tuple(other for other in self.dependents(name) if other != name)

        def uses_the_weights(other: str) -> bool:
            def same(key: Array, sites: Sites) -> Array:
                site = run_model(self.bound, sites, self.data)[other]
                probs = site_terms.unwrap(site["fn"])[0].probs
                return jnp.allclose(probs, jnp.exp(sites[name]), 1e-4, 0)

            site = self.trace[other]
            plain = (
                site["scale"] is None
                and num_labels(site["fn"]) == self.trace[name]["like"].shape[-1]
            )
            return (
                plain
                and not isinstance(site["fn"], dist.BernoulliProbs)
                and self.at_trials(same).all()
            )

        if self.trace[name]["like"].ndim > 1:
            raise InputError(f"Site {name!r} holds several sets of weights. Declare each apart.")
        if others := [other for other in names if not uses_the_weights(other)]:
            raise InputError(
                f"The weights {name!r} enter site {listing(others)}, which is not "
                "Categorical(weights). Use them for labels only."
            )
        return UserSticksBlock(name, names), (name,), "sticks"

    def labels(self, name: str) -> tuple[Block, tuple[str, ...], str]:
        if not (size := num_labels(self.trace[name]["fn"])):
            raise InputError(
                f"Site {name!r} is discrete, and not Categorical or Bernoulli. {_OWN_BLOCK}."
            )
        block = UserLabelsBlock(name, size, self.dependents(name))
        context = Context(self.bound, self.data, jnp.int32(0), jnp.int32(0))
        owners = self.at_trials(lambda _, sites: block.find_owners(sites, context))
        self.data["owners"][name] = owners.max(0)
        if not self.at_trials(
            lambda key, sites: block.step(key, State(sites, {}), context)[1]["exact"]
        ).all():
            raise coupled_labels(name)
        return block, (name,), "labels"


def coupled_labels(name: str) -> InputError:
    return InputError(
        f"The labels of site {name!r} cannot be drawn at once, since a term of the model involves "
        f"several of them. {_OWN_BLOCK}."
    )


def is_special(site: dict[str, Any]) -> bool:
    return hasattr(site["fn"], "source") or isinstance(
        site_terms.unwrap(site["fn"])[0], LogStickBreaking
    )
