"""The scale-usage model's three samplers, which differ in how the cutpoints move.

The notation is that of `scale_usage`. Algorithms and equations are those of Hans and others.
"""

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
from bayesnp.models.ratings import conditionals, learned_conditionals, start_and_record
from bayesnp.models.ratings import scale_usage as model

DECOMPOSITIONS = {"default": decomposition.default, "optimal": decomposition.optimal}


def draw_cutpoints(key: Array, sites: Sites, data: Data) -> Sites:
    """Step 2 of algorithm 1: move the cutpoints uniformly within the bounds that the latents set.

    They move along each of the prior's directions in turn. The uniform draw is the conditional
    under the default prior. Under others it is a proposal, accepted by the ratio of the priors.
    """
    prior, size = data["prior"], len(sites["cutpoints"])
    answers = jnp.where(data["answered"], data["y"], size + 1).ravel()
    cells, latent = jnp.full(size + 2, jnp.inf).at[answers], sites["latent"].ravel()
    floor, ceiling = -cells.min(-latent)[1 : size - 1], cells.min(latent)[2:size]

    def move(cutpoints: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        direction, (uniform_step, uniform_accept) = inputs
        inner = cutpoints[1:-1]
        spacings = jnp.diff(cutpoints)
        shift = jnp.cumsum(direction)[:-1]
        slack = jnp.concatenate([inner - floor, ceiling - inner, spacings]).clip(0)
        rate = jnp.concatenate([shift, -shift, direction])
        least = jnp.where(rate > 0, -slack / rate, -jnp.inf).max()
        most = jnp.where(rate < 0, -slack / rate, jnp.inf).min()
        moved = cutpoints + (least + uniform_step * (most - least)) * jnp.pad(shift, 1)
        new, old = (prior.spacing.log_linear(_shares(c, prior)) for c in (moved, cutpoints))
        return jnp.where(jnp.log(uniform_accept) < new - old, moved, cutpoints), None

    directions = prior.spacing.directions
    uniform = open_uniform(key, (len(directions), 2), latent.dtype)
    cutpoints = lax.scan(move, sites["cutpoints"], (directions, uniform))[0]
    return {"cutpoints": cutpoints, "spacing": prior.spacing.to_free(_shares(cutpoints, prior))}


def _shares(cutpoints: Array, prior: model.Prior) -> Array:
    """Each spacing's share of the range from −C to C."""
    return jnp.maximum(jnp.diff(cutpoints) / (2 * prior.bound), 1e-30)


@dataclass(frozen=True)
class WarpBlock(BlackJAXBlock):
    """Steps on the cutpoints, with each latent at a fixed relative position within its interval.

    The latents z are then linear in the cutpoints c. With τ and μ integrated out, and with n_k
    answers in the inner interval k, the log target is::

        log p(c) + Σ_k n_k log(c_{k+1} − c_k) + log p(z(c))

    The second term is the Jacobian, and the third is a quadratic form. τ and μ must be drawn again
    before their next use.
    """

    def target(self, sites: Sites, context: Context) -> Target:
        data, prior, old = context.data, context.data["prior"], sites["cutpoints"]
        low, high = conditionals.bounds(old, data)
        y = jnp.where(data["answered"], data["y"], 0)
        fraction = ((sites["latent"] - low) / jnp.maximum(high - low, 1e-30)).clip(0, 1)
        inner = jnp.arange(1, len(old) - 1)[:, None, None]
        basis = jnp.where(y == inner, fraction, jnp.where(y == inner + 1, 1 - fraction, 0.0))
        gradient, hessian = _quadratic(basis, sites, data)
        counts = jnp.bincount(y.ravel(), length=len(old) + 1)[1:-1]
        before = prior.spacing.log_shares(sites["spacing"])

        def log_density(position: Sites) -> Array:
            free = position["spacing"]
            shift = (model.cutpoints_of(free, prior) - old)[1:-1]
            log_jacobian = log_stretch(counts, prior.spacing.log_shares(free) - before)
            form = shift @ (gradient + hessian @ shift / 2)
            return prior.spacing.log_prob(free) + log_jacobian - form

        def constrain(position: Sites) -> Sites:
            cutpoints = model.cutpoints_of(position["spacing"], prior)
            shifts = jnp.pad(cutpoints - old, 1)
            change = lookup(shifts, y) * (1 - fraction) + lookup(shifts, y + 1) * fraction
            return position | {"cutpoints": cutpoints, "latent": sites["latent"] + change}

        return Target({"spacing": sites["spacing"]}, log_density, constrain)


def log_stretch(counts: Array, log_ratios: Array) -> Array:
    """The log Jacobian of stretching each interval by a ratio, given its count of latents."""
    return counts @ log_ratios


def _quadratic(basis: Array, sites: Sites, data: Data) -> tuple[Array, Array]:
    """The gradient and Hessian of minus the latents' log density, in the directions of `basis`.

    τ and μ are integrated out.
    """
    sums, kappa = conditionals.coupling(sites, data)
    vectors = jnp.concatenate([(sites["latent"] - model.center(sites, data))[None], basis])
    weighted = vectors @ sites["precision"] - (kappa * (vectors @ sums))[..., None] * sums
    weighted *= sites["sharpness"][:, None]
    products = jnp.tensordot(basis, weighted, ((1, 2), (1, 2)))
    # Integrating μ out takes away the part that a change of μ can absorb.
    on_mean = weighted.sum(1).at[0].add(-data["prior"].mean_precision @ sites["mean"])
    whitened = solve_triangular(conditionals.mean_factor(sites, data), on_mean.T, lower=True)
    products -= whitened[:, 1:].T @ whitened
    return products[:, 0], products[:, 1:]


@dataclass(frozen=True)
class DecompositionBlock(BlackJAXBlock):
    """Steps 2 to 4 of algorithm 3, which splits Σ into D + R with D diagonal.

    It draws Z, the part of each respondent's errors that has the covariance σ_i² R. Given Z the
    latents are independent normals, so the cutpoints can take random-walk steps with the latents
    integrated out. The latents are then drawn from their truncated normals.
    """

    decompose: Callable[[Array], Array] = decomposition.default

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        return super().init(sites | {"given": (sites["latent"], 1.0)}, context)

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, data, keys = state.sites, context.data, jax.random.split(key, 3)
        covariance = model.inverse(sites["precision"])
        scales = lax.rsqrt(sites["sharpness"])
        diagonal = data["prior"].rho * self.decompose(covariance)
        center = model.center(sites, data) + sites["location"][:, None]
        errors = sites["latent"] - center
        center += decomposition.draw_shared(keys[0], covariance, diagonal, errors, scales)
        given = center, scales[:, None] * jnp.sqrt(diagonal)
        info: Info = {}
        if sites["spacing"].size:
            augmented = State(sites | {"given": given}, state.private)
            state, info = super().step(keys[1], augmented, context)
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
            """Equation 10: the log probability of each answer's interval, given Z."""
            low, high = conditionals.bounds(cutpoints, context.data)
            return truncated.log_mass((low - center) / scale, (high - center) / scale)

        before = log_masses(sites["cutpoints"])  # subtracted term by term, to limit rounding error

        # The cutpoints are nearly independent, so the walk is on them, not on the log spacings.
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


def sampler(
    method: str, free: bool = True, decompose: str = "default", learned: bool = False
) -> Sampler:
    """The sampler for `method`, which is "warp", "decomposition" or "standard".

    `free` is false if no cutpoint can move, as on a scale of three levels, which has only ±C.
    """
    parameters = Gibbs(
        "parameters", (learned_conditionals if learned else conditionals).draw_parameters
    )
    name_and_sites = ("cutpoints", ("spacing",))
    blocks: tuple[Block, ...]
    if method == "decomposition":
        blocks = (
            parameters,
            DecompositionBlock(*name_and_sites, "random_walk", 8, DECOMPOSITIONS[decompose]),
        )
    elif method == "standard":
        moves = (Gibbs("cutpoints", draw_cutpoints),) * free
        blocks = parameters, *moves, Gibbs("latent", conditionals.draw_latents)
    else:
        blocks = (
            Gibbs("latent", conditionals.draw_free_latents),
            *(WarpBlock(*name_and_sites),) * free,
            parameters,
        )
    tallies = (
        tally.Moments("habits", start_and_record.habits),
        tally.Frequencies("answers", start_and_record.answers),
    )
    ends = start_and_record.start, start_and_record.record
    return Sampler(model.scale_usage, blocks + tallies, *ends, quick_codegen=False)
