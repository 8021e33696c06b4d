"""Chooses a block for each site of a user's model, or raises an error that says why it cannot."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.flatten_util import ravel_pytree

from bayesnp.custom.bound import is_latent, num_labels, sources
from bayesnp.custom.given_blocks import GivenGibbs, given_block
from bayesnp.custom.sites import Source
from bayesnp.custom.starting import Start
from bayesnp.custom.structure import Structure
from bayesnp.custom.weights import Chosen, WeightsReader, is_sticks
from bayesnp.errors import InputError, listing
from bayesnp.kernels.blackjax_block import METHODS
from bayesnp.kernels.block import Block, Context, Sites, State
from bayesnp.kernels.target import run_model
from bayesnp.models.custom import site_terms
from bayesnp.models.custom.forest_block import UserForestBlock
from bayesnp.models.custom.label_blocks import UserLabelsBlock
from bayesnp.models.custom.likelihood import KINDS, Likelihood
from bayesnp.models.custom.nuts_block import UserNutsBlock
from bayesnp.models.custom.rescaling import RescalingBlock, forest_scales
from bayesnp.models.custom.shifting import ShiftBlock
from bayesnp.runtime.jit import UNOPTIMISED_CODEGEN, Jit
from bayesnp.runtime.keys import as_key

_MOST_SCALES = 10
_OWN_BLOCK = "Give it your own Gibbs function in blocks="


class Reader(Structure):
    """Chooses blocks from the model's structure.

    No block's exactness rests on trial values alone.
    """

    def start_densities(self, start: Start) -> dict[str, float]:
        """Return densities and values at one point, which distinguish the model from others.

        Raise an error if the model has no starting point of finite density.
        """

        def totals(key: Array) -> tuple[dict[str, Array], dict[str, Array]]:
            sites = start.possible(key, self.data)
            # Outputs of 0 would hide the forests' role.
            moved = sites | self.scattered_forests(key, sites)
            fingerprint = {
                f"density of {k}": v for k, v in self.bound.totals(moved, self.data).items()
            }
            for name, site in run_model(self.bound, moved, self.data).items():
                if site["type"] == "deterministic":
                    fingerprint[f"value of {name}"] = jnp.sum(abs(site["value"] + 1.0))
            return self.bound.totals(sites, self.data), fingerprint

        start_totals, fingerprint = Jit(totals, options=UNOPTIMISED_CODEGEN)(
            as_key(np.zeros(2, np.uint32))
        )
        for name, total in start_totals.items():
            if not np.isfinite(total):
                raise InputError(
                    f"The density of site {name!r} is {total} at every trial start. Look for NaNs "
                    "in the data, or for values or parameters that its distribution does not allow."
                )
        return {name: float(value) for name, value in fingerprint.items()}

    def blocks(self, given: Mapping, hierarchies: bool = True) -> list[Chosen]:
        """Choose the blocks of a sweep, in order. `given` holds the user's choices."""
        latent = [name for name, site in self.trace.items() if is_latent(site)]
        given_and_nuts, forests, automatic, rest = [], sources(self.trace), [], []
        for key, how in given.items():
            sites = (key,) if isinstance(key, str) else tuple(key)
            block, label = given_block(sites, how)
            for name in sites:
                self._check_given(name, block, [site for site in latent if site not in forests])
                latent.remove(name)
            given_and_nuts.append((block, sites, label))
        weights = WeightsReader(self.bound, self.trace, self.data)
        shared = weights.hierarchies(latent) if hierarchies else []
        for name in (k for k in latent if not any(k in sites for _, sites, _ in shared)):
            site = self.trace[name]
            if name in forests:
                automatic.append(self.forest(name, forests[name]))
            elif is_special(site) and (sticks := weights.sticks(name)):
                automatic.append((sticks, (name,), "sticks"))
            elif site["fn"].support.is_discrete:
                automatic.append(self.labels(name))
            else:
                rest.append(name)
        weights.check_indices([block for block, _, _ in (*automatic, *shared)])
        if hierarchies:
            weights.warn_of_underflow(rest)
        if rest:
            given_and_nuts.append((UserNutsBlock("nuts", tuple(rest)), tuple(rest), "nuts"))
        tuned = [name for _, sites, label in given_and_nuts if label in METHODS for name in sites]
        return [
            *automatic,
            *shared,
            *given_and_nuts,
            *self.rescaling(tuned),
            *self.shifts(tuned, automatic),
        ]

    def rescaling(self, names: list[str]) -> list[tuple[Block, tuple[str, ...], str]]:
        """An extra block for the sites that set a forest's scale. The plan does not list it."""

        def sets_a_scale(name: str, sites: Sites) -> bool:
            return sites[name].size <= _MOST_SCALES and site_terms.depends(
                lambda x: forest_scales(self.bound, sites | {name: x}, self.data), sites[name]
            )

        if not self.data["forests"]:
            return []
        scale_sites = self.by_form(lambda sites: tuple(k for k in names if sets_a_scale(k, sites)))
        return (
            [(RescalingBlock("forest scales", scale_sites, "slice"), (), "")] if scale_sites else []
        )

    def shifts(self, names: list[str], chosen: list) -> list[tuple[Block, tuple[str, ...], str]]:
        """An extra block for each intercept of a forest, which shifts the two in opposition.

        It is kept only if, at trial values, the shift leaves the other terms unchanged.
        """
        real = [name for name in names if _is_real(self.trace[name]["fn"])]
        blocks = []
        for forest in (block for block, _, _ in chosen if isinstance(block, UserForestBlock)):
            for name in real:
                dependents = self.dependents(name)
                if (
                    forest.names
                    and set(forest.names) <= set(dependents)
                    and forest.site not in dependents
                ):
                    blocks.append(
                        ShiftBlock(f"{forest.name} and {name}", forest.name, name, dependents)
                    )

        def cancel(_: Array, sites: Sites) -> list[Array]:
            def outcomes(block: ShiftBlock, shift: float) -> Array:
                others = tuple(name for name in block.names if name != block.intercept)
                terms = site_terms.terms(self.bound, others, block.shifted(sites, shift), self.data)
                return ravel_pytree(terms)[0]

            pairs = ((outcomes(block, 0), outcomes(block, 1)) for block in blocks)
            return [jnp.allclose(*pair, 1e-3, 1e-3, equal_nan=True) for pair in pairs]

        verdicts = self.at_trials(cancel) if blocks else []
        return [
            (block, (), "")
            for block, cancels in zip(blocks, verdicts, strict=True)
            if cancels.all()
        ]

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

        def kind_at(sites: Sites) -> str:
            likelihood = Likelihood(self.bound, source.name, names, sites, self.data)
            conjugate = next(filter(likelihood.is_conjugate, KINDS), None)
            return conjugate or ("coupled" if likelihood.couples_rows() else "metropolis")

        kind = self.by_form(kind_at)
        label = f"forest, conjugate {kind}" if kind in KINDS else "forest, Metropolis"
        return UserForestBlock.of(source.name, site, kind, names), (site,), label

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


def _is_real(fn: Any) -> bool:
    return site_terms.unwrap(fn)[0].support is dist.constraints.real


def is_special(site: dict[str, Any]) -> bool:
    """Whether a site is a forest's trees or stick-breaking weights, which have special blocks."""
    return hasattr(site["fn"], "source") or is_sticks(site)
