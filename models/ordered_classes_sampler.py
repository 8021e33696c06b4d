"""The sampler of ordered classes. Classes and atoms move with the scores integrated out."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array, lax
from jax.scipy.special import gammaln

from bayesnp.kernels import ordered_atoms
from bayesnp.kernels.arrays import histogram, select
from bayesnp.kernels.blackjax_block import BlackJAXBlock, walk
from bayesnp.kernels.block import Context, Data, Gibbs, Info, Sites, State
from bayesnp.kernels.labels import by_rows, pick_each
from bayesnp.kernels.sticks import SticksBlock, count
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.target import Target, conditional_target
from bayesnp.kernels.variates import log_gamma, open_uniform
from bayesnp.models import factor_model
from bayesnp.models import ordered_classes as model
from bayesnp.models.sticks import gamma_or_fixed


def evidence(sites: Sites, data: Data) -> tuple[Array, Array]:
    """Each subject's outcomes as one measurement of the score, and its precision."""
    zero, precision = model.measurement(sites, data, jnp.zeros_like(sites["score"]))
    loadings = sites.get("loadings", 1.0)
    weights = data["seen"] * precision * loadings
    total = jnp.maximum(jnp.sum(weights * loadings, axis=1), 1e-12)
    return jnp.sum(weights * (sites["latent"] - zero), axis=1) / total, total


def class_table(atoms: Array, value: Array, precision: Array, sites: Sites, data: Data) -> Array:
    """Groups by classes: the log likelihood over that of the group's present class."""

    def of_rows(value: Array, precision: Array, own: Array) -> Array:
        def add(total: Array, atom: tuple[Array, Array]) -> tuple[Array, None]:
            return total + jnp.exp(atom[1] - precision / 2 * (value - atom[0][:, None]) ** 2), None

        start = jnp.full((len(atoms), len(value)), 1e-37)
        logs = jnp.log(lax.scan(add, start, (atoms.T, sites["atom_log_weights"]))[0])
        return logs - jnp.take_along_axis(logs, own[None], axis=0)

    logs = by_rows(of_rows, value, precision, sites["classes"][data["group"]])
    return jax.ops.segment_sum(logs.T, data["group"], len(sites["classes"]))


def trade_strengths(key: Array, table: Array, sites: Sites, data: Data) -> Sites:
    """Neighbouring classes divide their total ψ afresh, with the groups' classes integrated out.

    The division is proposed from its prior, which mostly gives one of the two nearly all. So a
    move may merge two classes, split one, or shift one to the next place, with its slopes.
    """
    size, keys = table.shape[1], jax.random.split(key)
    shares = jax.nn.log_softmax(
        log_gamma(keys[0], jnp.full((size - 1, 2), sites["concentration"] / size))
    )

    def log_likelihood(log_strengths: Array, slopes: Array) -> Array:
        logits = log_strengths + data["predictors"] @ slopes.T
        return jnp.sum(jax.nn.logsumexp(logits + table, axis=1) - jax.nn.logsumexp(logits, axis=1))

    def trade(old: Any, own: Any) -> tuple[Any, None]:
        (log_strengths, slopes, before), (k, share, (turn, test)) = old, own
        pair = k + jnp.arange(2)
        log_strengths = log_strengths.at[pair].set(jax.nn.logsumexp(log_strengths[pair]) + share)
        slopes = slopes.at[pair].set(slopes[jnp.where(turn < 0.5, pair, pair[::-1])])
        new = log_strengths, slopes, log_likelihood(log_strengths, slopes)
        return select(jnp.log(test) < new[2] - before, new, old), None

    start = sites["log_strengths"], sites["slopes"]
    inputs = jnp.arange(size - 1), shares, open_uniform(keys[1], (size - 1, 2), table.dtype)
    (log_strengths, slopes, _), _ = lax.scan(trade, (*start, log_likelihood(*start)), inputs)
    return {"log_strengths": log_strengths, "slopes": slopes}


def draw_mixture(key: Array, sites: Sites, data: Data) -> Sites:
    """Steps 2 to 4, then the scores, and each subject's kernel."""
    keys, (size, width) = jax.random.split(key, 5), sites["steps"].shape
    value, known = evidence(sites, data)
    kernel, atoms = sites["kernels"][sites["kernel"]], jnp.cumsum(sites["steps"], axis=0)
    precision = 1 / (1 / known + 1 / kernel)
    table = class_table(atoms, value, precision, sites, data)
    new = trade_strengths(keys[0], table, sites, data)
    logits = table + new["log_strengths"] + data["predictors"] @ new["slopes"].T
    classes = pick_each(logits.T, open_uniform(keys[1], (len(table),), table.dtype))

    # The classes were drawn without the subjects' atoms, so those come next.
    def draw_atom(value: Array, precision: Array, own: Array, uniform: Array) -> Array:
        fits = precision / 2 * (value - atoms.T[:, own]) ** 2
        return pick_each(sites["atom_log_weights"][:, None] - fits, uniform)

    own, uniform = classes[data["group"]], open_uniform(keys[2], (2, len(value)), value.dtype)
    atom = by_rows(draw_atom, value, precision, own, uniform[0])
    sums = histogram(
        (precision, precision * (value - atoms[own, atom])), own * width + atom, size * width
    )
    weights, misfits = (part.reshape(size, width) for part in sums)
    base = model.base_at(sites)
    steps = ordered_atoms.draw_steps(
        keys[3], sites["steps"], weights, misfits + weights * atoms, base
    )

    center, total = jnp.cumsum(steps, axis=0)[own, atom], known + kernel
    gap = known / total * (value - center) + jax.random.normal(keys[4], value.shape) * lax.rsqrt(
        total
    )
    log_weights = sites["kernel_log_weights"] + jnp.log(sites["kernels"]) / 2

    def draw_kernel(gap: Array, uniform: Array) -> Array:
        return pick_each(log_weights[:, None] - sites["kernels"][:, None] / 2 * gap**2, uniform)

    labels = {"atom": atom, "kernel": by_rows(draw_kernel, gap, uniform[1])}
    return new | labels | {"classes": classes, "steps": steps, "score": center + gap}


def draw_base(key: Array, sites: Sites, data: Data) -> Sites:
    """The kernels, the base given the atoms in use, the other atoms, and the classes' order."""
    steps, (size, width), keys = sites["steps"], sites["steps"].shape, jax.random.split(key, 4)
    gap = sites["score"] - jnp.cumsum(steps, axis=0)[sites["classes"][data["group"]], sites["atom"]]
    members, squares = histogram((jnp.ones_like(gap), gap**2), sites["kernel"], width)
    used = count(sites["atom"], jnp.ones_like(gap), width) > 0
    rises, weight = jnp.sum((steps[1:] > 0) & used), model.BASE_WEIGHT + used.sum()
    mean = steps[0] @ used / weight
    counts = jnp.stack([used.sum(), rises, 2 * ((size - 1) * used.sum() - rises), 2 * rises])
    totals = [steps[0] ** 2 @ used - weight * mean**2, jnp.sum(steps[1:] ** 2 * used), 0, 0]
    priors = jnp.array(
        [
            model.BASE_PRECISION,
            model.STEP_SHARPNESS,
            (1, 1),
            (1, 1),
            *[model.KERNEL_SHARPNESS] * width,
        ]
    )
    drawn = jnp.exp(log_gamma(keys[0], priors[:, 0] + jnp.append(counts, members) / 2))
    drawn /= priors[:, 1] + jnp.append(jnp.array(totals), squares) / 2
    new = {
        "base_mean": mean + jax.random.normal(keys[1]) * lax.rsqrt(weight * drawn[0]),
        "base_precision": drawn[0],
        "step_sharpness": drawn[1],
        "tie": (drawn[2] / (drawn[2] + drawn[3])).clip(1e-6, 1 - 1e-6),
        "kernels": drawn[4:],
    }
    steps = jnp.where(
        used, steps, ordered_atoms.draw_prior(keys[2], model.base_at(new), steps.shape)
    )
    order = ordered_atoms.reorder(
        keys[3], (class_counts(sites) == 0) & ~jnp.any((steps > 0) & used, axis=1)
    )
    moved = {name: sites[name][order] for name in ("log_strengths", "slopes")}
    return new | moved | {"steps": steps[order], "classes": jnp.argsort(order)[sites["classes"]]}


def class_counts(sites: Sites) -> Array:
    return count(sites["classes"], jnp.ones(sites["classes"].shape), len(sites["steps"]))


def log_classes(shape: Array, counts: Array, exposure: Array) -> Array:
    """A class's part of the density of the classes and the waits, with its ψ integrated out."""
    return gammaln(shape + counts) - gammaln(shape) - (shape + counts) * jax.nn.softplus(exposure)


def _given_waits(prior: model.Prior, counts: Array, exposure: Array) -> None:
    shape = gamma_or_fixed("concentration", prior.concentration) / len(counts)
    numpyro.factor("classes", log_classes(shape, counts, exposure))


@dataclass(frozen=True)
class StrengthsBlock(BlackJAXBlock):
    """α₁ and the slopes, and then ψ exactly, on the log scale.

    Each group gets an exponential wait at the rate of its denominator in equation 3.4. Given
    the waits, each ψ is gamma, and can be integrated out.
    """

    def _exposure(self, log_waits: Array, slopes: Array, data: Data) -> Array:
        return jax.nn.logsumexp(log_waits + slopes @ data["predictors"].T, axis=-1)

    def target(self, sites: Sites, context: Context) -> Target:
        counts = class_counts(sites)
        sums = {"counts": counts, "exposure": sites.get("exposure", 0 * counts)}
        own = {"concentration": sites["concentration"]}
        return conditional_target(
            _given_waits, self.sites, own, sums | {"prior": context.data["prior"]}
        )

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, data, keys = state.sites, context.data, jax.random.split(key, 5)
        # The total of ψ is independent of all else, and would hold the waits back.
        log_strengths = jax.nn.log_softmax(sites["log_strengths"]) + log_gamma(
            keys[0], sites["concentration"]
        )
        log_rates = jax.nn.logsumexp(log_strengths + data["predictors"] @ sites["slopes"].T, axis=1)
        log_waits = (
            jnp.log(-jnp.log(open_uniform(keys[1], log_rates.shape, log_rates.dtype))) - log_rates
        )
        slopes = (
            self._draw_slopes(keys[2], log_waits, sites, data)
            if sites["slopes"].size
            else sites["slopes"]
        )
        exposure = self._exposure(log_waits, slopes, data)
        state, info = super().step(
            keys[3], State(sites | {"exposure": exposure}, state.private), context
        )
        concentration, counts = state.sites["concentration"], class_counts(sites)
        log_strengths = log_gamma(keys[4], concentration / len(counts) + counts) - jax.nn.softplus(
            exposure
        )
        new = {"concentration": concentration, "slopes": slopes, "log_strengths": log_strengths}
        return State(sites | new, state.private), info

    def _draw_slopes(self, key: Array, log_waits: Array, sites: Sites, data: Data) -> Array:
        (size, width), variance = sites["slopes"].shape, data["prior"].slope_variance

        def move(key: Array, start: Array, members: Array, total: Array) -> Array:
            def log_density(slope: Array) -> Array:
                own = log_classes(
                    sites["concentration"] / size, members, self._exposure(log_waits, slope, data)
                )
                return own + total @ slope - slope @ slope / variance / 2

            return walk(
                key,
                start,
                log_density,
                2.4 * jnp.array([1, 0.3, 3, 1]) / jnp.sqrt(width * (members + 1)),
            )

        totals = jax.ops.segment_sum(data["predictors"], sites["classes"], size)
        return jax.vmap(move)(
            jax.random.split(key, size), sites["slopes"], class_counts(sites), totals
        )


@dataclass(frozen=True)
class SubjectSticksBlock(SticksBlock):
    """The atoms' sticks or the kernels', which all classes share. The slot is the last axis."""

    def counts(self, sites: Sites, data: Data) -> Array:
        return count(sites[self.labels], jnp.ones(data["group"].shape), len(sites[self.name]))

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        (name,) = self.atoms
        (sites, _), info = super().step(
            key, State(state.sites | {name: state.sites[name].T}, {}), context
        )
        return State(sites | {name: sites[name].T}, {}), info


def sampler(factor: bool) -> Sampler:
    sticks = (
        SubjectSticksBlock(f"{name}_log_weights", name, f"{name}_concentration", (atoms,))
        for name, atoms in [("atom", "steps"), ("kernel", "kernels")]
    )
    blocks = (
        Gibbs("mixture", draw_mixture),
        Gibbs("base", draw_base),
        *sticks,
        StrengthsBlock("concentration", ("concentration",), "random_walk", 3),
        *(Gibbs("factor", factor_model.draw_factor),) * factor,
    )
    return Sampler(model.ordered_classes, blocks, model.start, model.record)
