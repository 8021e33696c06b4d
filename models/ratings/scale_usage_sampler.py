"""The scale-usage model's three samplers, which differ in how the cutpoints move."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bayesnp.kernels import tally
from bayesnp.kernels.arrays import lookup
from bayesnp.kernels.blackjax_block import BlackJAXBlock
from bayesnp.kernels.block import Block, Context, Data, Gibbs, Info, Sites, State
from bayesnp.kernels.linear import decomposition
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.target import Target
from bayesnp.kernels.variates import truncated
from bayesnp.kernels.variates.standard import open_uniform
from bayesnp.models.ratings import conditionals, start_and_record
from bayesnp.models.ratings import scale_usage as model

DECOMPOSITIONS = {"default": decomposition.default, "optimal": decomposition.optimal}


def draw_cutpoints(key: Array, sites: Sites, data: Data) -> Sites:
    """Step 2 of algorithm 1: uniform among the values that the latents allow.

    That is the conditional under the default prior, and a Metropolis proposal under others.
    """
    prior, size = data["prior"], len(sites["cutpoints"])
    answers = jnp.where(data["answered"], data["y"], size + 1).ravel()
    cells, latent = jnp.full(size + 2, jnp.inf).at[answers], sites["latent"].ravel()
    floor, ceiling = -cells.min(-latent)[1 : size - 1], cells.min(latent)[2:size]

    def move(cutpoints: Array, own: tuple[Array, Array]) -> tuple[Array, None]:
        widening, (place, test) = own
        inner = cutpoints[1:-1]
        gaps = jnp.diff(cutpoints)
        shift = jnp.cumsum(widening)[:-1]
        room = jnp.concatenate([inner - floor, ceiling - inner, gaps]).clip(0)
        rate = jnp.concatenate([shift, -shift, widening])
        least = jnp.where(rate > 0, -room / rate, -jnp.inf).max()
        most = jnp.where(rate < 0, -room / rate, jnp.inf).min()
        moved = cutpoints + (least + place * (most - least)) * jnp.pad(shift, 1)
        new, old = (prior.spacing.log_linear(_shares(c, prior)) for c in (moved, cutpoints))
        return jnp.where(jnp.log(test) < new - old, moved, cutpoints), None

    directions = prior.spacing.directions
    uniform = open_uniform(key, (len(directions), 2), latent.dtype)
    cutpoints = lax.scan(move, sites["cutpoints"], (directions, uniform))[0]
    return {"cutpoints": cutpoints, "spacing": prior.spacing.to_free(_shares(cutpoints, prior))}


def _shares(cutpoints: Array, prior: model.Prior) -> Array:
    return jnp.maximum(jnp.diff(cutpoints) / (2 * prior.bound), 1e-30)


@dataclass(frozen=True)
class WarpBlock(BlackJAXBlock):
    """Steps on the cutpoints, with each latent at a fixed place within its interval.

    The latents are then linear in the cutpoints. With τ and μ integrated out, the target is a
    quadratic form and a Jacobian. Both must be drawn again before their next use.
    """

    def target(self, sites: Sites, context: Context) -> Target:
        data, prior, old = context.data, context.data["prior"], sites["cutpoints"]
        low, high = conditionals.bounds(old, data)
        y = jnp.where(data["answered"], data["y"], 0)
        place = ((sites["latent"] - low) / jnp.maximum(high - low, 1e-30)).clip(0, 1)
        inner = jnp.arange(1, len(old) - 1)[:, None, None]
        basis = jnp.where(y == inner, place, jnp.where(y == inner + 1, 1 - place, 0.0))
        slope, curvature = _quadratic(basis, sites, data)
        counts = jnp.bincount(y.ravel(), length=len(old) + 1)[1:-1]
        before = prior.spacing.log_shares(sites["spacing"])

        def log_density(position: Sites) -> Array:
            free = position["spacing"]
            shift = (model.cutpoints_of(free, prior) - old)[1:-1]
            log_jacobian = log_stretch(counts, prior.spacing.log_shares(free) - before)
            form = shift @ (slope + curvature @ shift / 2)
            return prior.spacing.log_prob(free) + log_jacobian - form

        def constrain(position: Sites) -> Sites:
            cutpoints = model.cutpoints_of(position["spacing"], prior)
            shifts = jnp.pad(cutpoints - old, 1)
            change = lookup(shifts, y) * (1 - place) + lookup(shifts, y + 1) * place
            return position | {"cutpoints": cutpoints, "latent": sites["latent"] + change}

        return Target({"spacing": sites["spacing"]}, log_density, constrain)


def log_stretch(counts: Array, log_ratios: Array) -> Array:
    return counts @ log_ratios


def _quadratic(basis: Array, sites: Sites, data: Data) -> tuple[Array, Array]:
    """The slope and the curvature of minus the latents' log density, along each of `basis`."""
    sums, kappa = conditionals.coupling(sites, data)
    vectors = jnp.concatenate([(sites["latent"] - sites["mean"])[None], basis])
    pulls = vectors @ sites["precision"] - (kappa * (vectors @ sums))[..., None] * sums
    pulls *= sites["sharpness"][:, None]
    products = jnp.tensordot(basis, pulls, ((1, 2), (1, 2)))
    # Integrating μ out takes away the part that a change of μ can absorb.
    on_mean = pulls.sum(1).at[0].add(-data["prior"].mean_precision @ sites["mean"])
    white = solve_triangular(conditionals.mean_factor(sites, data), on_mean.T, lower=True)
    products -= white[:, 1:].T @ white
    return products[:, 0], products[:, 1:]


@dataclass(frozen=True)
class DecompositionBlock(BlackJAXBlock):
    """Steps 2 to 4 of algorithm 3: Z, the cutpoints without the latents, and then the latents."""

    decompose: Callable[[Array], Array] = decomposition.default

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        return super().init(sites | {"given": (sites["latent"], 1.0)}, context)

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, data, keys = state.sites, context.data, jax.random.split(key, 3)
        covariance = model.inverse(sites["precision"])
        scales = lax.rsqrt(sites["sharpness"])
        diagonal = data["prior"].rho * self.decompose(covariance)
        center = sites["mean"] + sites["location"][:, None]
        errors = sites["latent"] - center
        center += decomposition.draw_shared(keys[0], covariance, diagonal, errors, scales)
        given = center, scales[:, None] * jnp.sqrt(diagonal)
        info: Info = {}
        if sites["spacing"].size:
            own = State(sites | {"given": given}, state.private)
            state, info = super().step(keys[1], own, context)
        sites = {name: state.sites[name] for name in sites}
        uniform = open_uniform(keys[2], center.shape, center.dtype)
        latent = conditionals.draw_between(
            uniform, *given, *conditionals.bounds(sites["cutpoints"], data)
        )
        return State(sites | {"latent": latent}, state.private), info

    def target(self, sites: Sites, context: Context) -> Target:
        prior = context.data["prior"]
        center, scale = sites["given"]

        def log_masses(cutpoints: Array) -> Array:
            """Equation 10."""
            low, high = conditionals.bounds(cutpoints, context.data)
            return truncated.log_mass((low - center) / scale, (high - center) / scale)

        before = log_masses(sites["cutpoints"])  # subtracted, so that the sum keeps its digits

        # The cutpoints are nearly independent, so the walk is on them and not on the log gaps.
        shifts = np.pad(np.cumsum(prior.spacing.directions, axis=1), [(0, 0), (1, 0)])
        even = prior.bound * jnp.linspace(-1, 1, shifts.shape[1])
        start = (sites["cutpoints"] - even) @ np.linalg.pinv(shifts)

        def constrain(position: Sites) -> Sites:
            cutpoints = sites["cutpoints"] + (position["moves"] - start) @ shifts
            spacing = prior.spacing.to_free(_shares(cutpoints, prior))
            return {"cutpoints": cutpoints, "spacing": spacing}

        def log_density(position: Sites) -> Array:
            cutpoints = constrain(position)["cutpoints"]
            change = jnp.sum(log_masses(cutpoints) - before)
            total = prior.spacing.log_linear(_shares(cutpoints, prior)) + change
            return jnp.where(jnp.all(jnp.diff(cutpoints) >= 0), total, -jnp.inf)

        return Target({"moves": start}, log_density, constrain)


def sampler(method: str, free: bool = True, decompose: str = "default") -> Sampler:
    """Without `free` cutpoints, as on a scale of three levels, the two ends are all there is."""
    parameters = Gibbs("parameters", conditionals.draw_parameters)
    own = ("cutpoints", ("spacing",))
    blocks: tuple[Block, ...]
    if method == "decomposition":
        blocks = parameters, DecompositionBlock(*own, "random_walk", 8, DECOMPOSITIONS[decompose])
    elif method == "standard":
        moves = (Gibbs("cutpoints", draw_cutpoints),) * free
        blocks = parameters, *moves, Gibbs("latent", conditionals.draw_latents)
    else:
        blocks = (
            Gibbs("latent", conditionals.draw_free_latents),
            *(WarpBlock(*own),) * free,
            parameters,
        )
    tallies = (
        tally.Moments("habits", start_and_record.habits),
        tally.Frequencies("answers", start_and_record.answers),
    )
    ends = start_and_record.start, start_and_record.record
    return Sampler(model.scale_usage, blocks + tallies, *ends, light=False)
