"""The co-clustering sampler, which works from each cell's sufficient statistics.

The notation is that of `co_clustering._scores`.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ops import segment_sum

from bayesnp.kernels.arrays import pick, prepend
from bayesnp.kernels.blackjax_block import walk
from bayesnp.kernels.block import Block, Context, Data, Info, Sites, State
from bayesnp.kernels.clusters.labels import pick_each
from bayesnp.kernels.clusters.normals import draw_given_precision
from bayesnp.kernels.clusters.sticks import SticksBlock, count
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates import truncated
from bayesnp.kernels.variates.standard import log_gamma, open_uniform, polya_gamma
from bayesnp.models.co_clustering import atom_moves, probit_sticks, start_and_record
from bayesnp.models.co_clustering import co_clustering as model

FAMILIES = {"gaussian": model.gaussian, "logit": model.logit, "probit": model.probit}
_NUM_CANDIDATES, _IN_TURN = 12, 24
"""The number of values of π̃ that `_draw_share` weighs, and of units that `_relabel` visits."""

_STICKS = SticksBlock("log_weights", "labels", "concentration")


class Sums(NamedTuple):
    """Each cell's XᵀWX as `precision` and XᵀWy as `linear_term`, for the rows' precisions W."""

    precision: Array
    linear_term: Array


def _by_cell(values: Array, data: Data) -> Array:
    return segment_sum(values, data["layout"].cell, len(data["layout"].pools))


def _gram_by_cell(weights: Array, data: Data) -> Array:
    return _by_cell((data["X"] * weights[:, None])[:, None] * data["X"][..., None], data)


def log_new_cluster(log_mass: Array, log_variances: Array) -> Array:
    """A unit's log marginal likelihood in a new cluster, minus its log likelihood at zero."""
    return log_mass - log_variances.sum() / 2


def _log_liks(atoms: Array, precision: Array, xty: Array) -> Array:
    """A unit's log likelihood at each atom, minus that at zero."""
    return jnp.sum(atoms * (xty - jnp.sum(atoms[:, None] * precision, axis=-1) / 2), axis=1)


def _all_log_liks(atoms: Array, sums: Sums) -> Array:
    """`_log_liks` for all units, by unit and cluster."""
    squares = (atoms[:, None] * atoms[..., None]).reshape(len(atoms), -1)
    return (
        sums.linear_term @ atoms.T
        - sums.precision.reshape(len(sums.linear_term), -1) @ squares.T / 2
    )


def _draw_share(key: Array, log_liks: Array, effect: Sites, prior: Array) -> Sites:
    """Update one effect's π̃ with its labels summed out, and then draw all its labels.

    Given the labels, π̃ would mix slowly wherever a small atom fits as well as zero. So it is
    picked from its old value and some uniform candidates, in proportion to::

        p(π̃) Π_u (π̃ + (1 − π̃) Σ_k w_k L_uk)

    L_uk is unit u's likelihood at atom k over that at zero. The unit then goes to zero or to a
    cluster in proportion to the terms of its factor.
    """
    log_joint = effect["log_weights"] + log_liks
    uniform, choice = jnp.split(
        open_uniform(key, (_NUM_CANDIDATES + len(log_joint),), float), [_NUM_CANDIDATES]
    )
    shares = uniform.at[0].set(effect["zero_share"])
    zero, other = jnp.log(shares), jnp.log1p(-shares)
    log_posterior = (
        jnp.logaddexp(zero[:, None], other[:, None] + jax.nn.logsumexp(log_joint, axis=1))
        @ effect["present"]
    )
    log_posterior += (prior[0] - 1) * zero + (prior[1] - 1) * other
    chosen = pick(jnp.exp(log_posterior - log_posterior.max()), uniform[0])
    labels = pick_each(prepend(zero[chosen], other[chosen] + log_joint.T), choice)
    return {"zero_share": shares[chosen], "labels": (labels - 1).clip(0), "zero": labels == 0}


def _relabel(key: Array, sums: Sums, effect: Sites) -> Sites:
    """Redraw the labels of a run of one effect's units, with empty clusters' atoms integrated out.

    The units move one at a time. One that opens a cluster gives it an atom from its posterior.
    """
    keys, size = jax.random.split(key, 3), jnp.count_nonzero(effect["present"])
    slots = jnp.arange(len(effect["atoms"]), dtype=jnp.int32)
    units = jnp.arange(min(_IN_TURN, len(effect["present"])))
    units = (units + jax.random.randint(keys[2], (), 0, size)) % size
    sums = Sums(sums.precision[units], sums.linear_term[units])
    fresh, log_mass = draw_given_precision(
        keys[0], sums.precision + jnp.diag(jnp.exp(-effect["log_variances"])), sums.linear_term
    )
    log_new = log_new_cluster(log_mass, effect["log_variances"])
    uniform = open_uniform(keys[1], log_mass.shape, float)
    log_odds = jnp.log(effect["zero_share"]) - jnp.log1p(-effect["zero_share"])

    def relabel_unit(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (counts, atoms, labels), unit = carry, units[turn]
        counts -= slots == labels[unit]
        log_liks = _log_liks(atoms, sums.precision[turn], sums.linear_term[turn])
        logits = jnp.append(
            log_odds, effect["log_weights"][unit] + jnp.where(counts > 0, log_liks, log_new[turn])
        )
        label = pick(jnp.exp(logits - logits.max()), uniform[turn]) - 1
        atoms = jnp.where(((slots == label) & (counts == 0))[:, None], fresh[turn], atoms)
        return counts + (slots == label), atoms, labels.at[unit].set(label)

    counts = count(effect["labels"], effect["present"] * (1 - effect["zero"]), len(slots))
    start = counts, effect["atoms"], jnp.where(effect["zero"], -1, effect["labels"])
    _, atoms, labels = lax.fori_loop(0, jnp.minimum(size, len(units)), relabel_unit, start)
    return {
        "atoms": atoms,
        "labels": labels.clip(0),
        "zero": (labels < 0).astype(jnp.int32),
    }


def draw_labels(key: Array, sums: Sums, sites: Sites, data: Data) -> Sites:
    """Update each effect's π̃, labels and zeros in turn, given the other effects."""
    layout = data["layout"]

    def update(coefficients: Array, effect: Sites) -> tuple[Array, Sites]:
        rest = coefficients - model.effect(
            effect["atoms"], effect["labels"], effect["zero"], effect["units"]
        )
        partial_xty = sums.linear_term - jnp.sum(sums.precision * rest[:, None], axis=-1)
        by_unit = Sums(
            *(
                segment_sum(part, effect["units"], len(effect["zero"]))
                for part in (sums.precision, partial_xty)
            )
        )
        log_liks = _all_log_liks(effect["atoms"], by_unit)
        effect = effect | _draw_share(effect["key"][0], log_liks, effect, data["prior"].zero)
        new = _relabel(effect["key"][1], by_unit, effect)
        total = rest + model.effect(**new, units=effect["units"])
        return total, new | {"zero_share": effect["zero_share"]}

    by_effect = {
        name: sites[name] for name in ("atoms", "labels", "zero", "zero_share", "log_variances")
    }
    by_effect |= {
        "units": layout.units,
        "present": layout.present,
        "log_weights": model.unit_log_weights(sites, layout),
    }
    by_effect["key"] = jax.random.split(key, (len(layout.units), 2))
    return lax.scan(update, model.coefficients(sites, layout), by_effect)[1]


def draw_variances(key: Array, sites: Sites, data: Data) -> Array:
    """Random-walk Metropolis steps on each log γ_ej, given the effect's K occupied atoms.

    With S for the sum of those atoms' θ_ekj², the density of log γ is proportional to::

        γ^(1 − K / 2) exp(−(τ γ + S / γ) / 2)
    """
    width, used = sites["atoms"].shape[2], atom_moves.counts_at(sites, data) > 0

    def move(key: Array, start: Array, rate: Array, number: Array, squares: Array) -> Array:
        def log_density(value: Array) -> Array:
            penalty = rate * jnp.exp(value) + squares * jnp.exp(-value)
            return (1 - number / 2) * value - penalty / 2

        return walk(key, start, log_density, jnp.array([1.0, 3, 1]))

    old = sites["log_variances"]
    squares = jnp.sum(used[..., None] * sites["atoms"] ** 2, axis=1)
    inputs = old.ravel(), sites["lasso"].repeat(width), used.sum(1).repeat(width), squares.ravel()
    return jax.vmap(move)(jax.random.split(key, old.size), *inputs).reshape(old.shape)


def draw_conjugate(key: Array, squares: Array, rows: Array, sites: Sites, data: Data) -> Sites:
    """Draw π̃, τ, δ and the noise from their conditionals, with one call for all gamma variates.

    With p columns, r = `LASSO_SHAPE`, and each variance's residual `squares` S and n `rows`::

        π̃_e ~ Beta(its prior's shapes + the numbers of units at zero and not at zero)
        τ_e ~ Gamma(r + p, δ_e + Σ_j γ_ej / 2)
        δ_e ~ Gamma(1 + r, 1 + τ_e)
        φ_v ~ Gamma(NOISE_SHAPE + n_v / 2, b + S_v / 2)

    Last, b is drawn from its gamma conditional given the φs.
    """
    present = data["layout"].present
    effects, width = sites["log_variances"].shape
    zeros = jnp.sum(present * sites["zero"], axis=1)
    a, b = data["prior"].zero
    ones = jnp.ones(effects)
    shapes = [
        a + zeros,
        b + present.sum(1) - zeros,
        ones * (model.LASSO_SHAPE + width),
        ones * (model.LASSO_SHAPE + 1),
        model.NOISE_SHAPE + rows / 2,
    ]
    rate_shape = model.NOISE_RATE[0] + model.NOISE_SHAPE * len(rows)
    gammas = jnp.exp(log_gamma(key, jnp.append(jnp.concatenate(shapes), rate_shape)))
    zero, other, lasso, rate = gammas[: 4 * effects].reshape(4, effects)
    lasso /= sites["lasso_rate"] + jnp.exp(sites["log_variances"]).sum(1) / 2
    new = {"zero_share": zero / (zero + other), "lasso": lasso, "lasso_rate": rate / (1 + lasso)}
    if not len(rows):
        return new
    precision = gammas[4 * effects : -1] / (sites["noise_rate"] + squares / 2)
    return new | {
        "sharpness": precision,
        "noise_rate": gammas[-1] / (model.NOISE_RATE[1] + precision.sum()),
    }


@dataclass(frozen=True)
class EffectsBlock(Block):
    """Updates every site of the model whose likelihood is `family`."""

    family: str
    caches: ClassVar = ("sums", "squares", "rows")

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        data, y = context.data, context.data["y"]
        centered = y - 0.5 * (self.family == "logit")
        sums = Sums(
            _gram_by_cell(jnp.ones(len(y)), data), _by_cell(data["X"] * centered[:, None], data)
        )
        return {
            "sums": sums,
            "squares": _by_cell(1.0 * y**2, data),
            "rows": _by_cell(jnp.ones(len(y)), data),
        }

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, cached = state
        data = context.data
        keys = jax.random.split(key, 5)
        sums = self._sums(keys[0], cached["sums"], sites, data)
        pools = data["layout"].pools
        sites = sites | draw_labels(keys[1], sums, sites, data)
        # Interactions stay at zero early in warm-up, or they would absorb main effects for good.
        waiting = context.sweep < context.num_warmup // 4
        sites["zero"] |= start_and_record.is_interaction(data["layout"]) & waiting
        sites["log_variances"] = draw_variances(keys[2], sites, data)
        sites, info = _draw_weights(jax.random.fold_in(key, 5), sites, context)
        sites |= atom_moves.draw(keys[3], *sums, sites, data)
        sites |= atom_moves.swap_with_zero(jax.random.fold_in(key, 6), sites, data)
        coefficients = model.coefficients(sites, data["layout"])
        precision, xty = cached["sums"]
        slope = jnp.sum(precision * coefficients[:, None], -1) - 2 * xty
        squares = cached["squares"] + jnp.sum(coefficients * slope, axis=1)
        sites |= draw_conjugate(keys[4], squares @ pools, cached["rows"] @ pools, sites, data)
        return State(sites, cached), info

    def _sums(self, key: Array, unweighted: Sums, sites: Sites, data: Data) -> Sums:
        """The cells' statistics, given the noise or fresh Pólya-Gamma weights or probit latents."""
        if self.family == "gaussian":
            weights = data["layout"].pools @ sites["sharpness"]
            return Sums(
                unweighted.precision * weights[:, None, None],
                unweighted.linear_term * weights[:, None],
            )
        scores = jnp.sum(
            data["X"] * model.coefficients(sites, data["layout"])[data["layout"].cell], axis=1
        )
        if self.family == "logit":
            return unweighted._replace(precision=_gram_by_cell(polya_gamma(key, scores), data))
        latent = truncated.probit_latent(key, scores, 2 * data["y"] - 1)
        return unweighted._replace(linear_term=_by_cell(data["X"] * latent[:, None], data))


def _draw_weights(key: Array, sites: Sites, context: Context) -> tuple[Sites, Info]:
    """Draw every effect's weights. That permutes the clusters, so the atoms must be drawn next."""
    layout = context.data["layout"]
    keys = jax.random.split(key, len(sites["labels"]) + 1)
    members = layout.present * (1 - sites["zero"])

    def update(key: Array, stick_sites: Sites, present: Array) -> tuple[State, Info]:
        return _STICKS.step(
            key, State(stick_sites, {}), context._replace(data=context.data | {"present": present})
        )

    stick_sites = {name: sites[name] for name in ("labels", "log_weights", "concentration")}
    (new, _), info = jax.vmap(update)(keys[1:], stick_sites, members.at[layout.featured].set(0))
    if len(layout.featured):
        labels = jnp.where(members > 0, sites["labels"], -1)
        labels = labels[layout.featured, : layout.distances.shape[1]]
        new |= probit_sticks.draw(keys[0], sites, layout.distances, labels)
    return sites | new, {"at_capacity": info["at_capacity"].any()}


def sampler(family: str) -> Sampler:
    blocks = (EffectsBlock("effects", family),)
    return Sampler(
        FAMILIES[family],
        blocks,
        start_and_record.start,
        start_and_record.record,
        double=True,
        quick_codegen=family == "gaussian" or None,
    )
