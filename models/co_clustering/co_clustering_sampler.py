"""The co-clustering sampler. It sees the rows only through each cell's sums."""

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
_SHARES, _IN_TURN = 12, 24
_STICKS = SticksBlock("log_weights", "labels", "concentration")


class Sums(NamedTuple):
    """Each cell's XᵀWX and XᵀWy."""

    precision: Array
    pull: Array


def _by_cell(values: Array, data: Data) -> Array:
    return segment_sum(values, data["layout"].cell, len(data["layout"].pools))


def _squares(weights: Array, data: Data) -> Array:
    return _by_cell((data["X"] * weights[:, None])[:, None] * data["X"][..., None], data)


def log_new_cluster(log_mass: Array, log_variances: Array) -> Array:
    return log_mass - log_variances.sum() / 2


def _fits(atoms: Array, precision: Array, pull: Array) -> Array:
    """A unit's log likelihood at each atom, over that at zero."""
    return jnp.sum(atoms * (pull - jnp.sum(atoms[:, None] * precision, axis=-1) / 2), axis=1)


def _all_fits(atoms: Array, sums: Sums) -> Array:
    """The same by unit and slot."""
    squares = (atoms[:, None] * atoms[..., None]).reshape(len(atoms), -1)
    return sums.pull @ atoms.T - sums.precision.reshape(len(sums.pull), -1) @ squares.T / 2


def _draw_share(key: Array, fits: Array, own: Sites, prior: Array) -> Sites:
    """π̃ with the labels integrated out, from its old value and random ones. Then all labels.

    Given the labels it would creep, wherever a small atom does as well as zero.
    """
    logs = own["log_weights"] + fits
    uniform, choice = jnp.split(open_uniform(key, (_SHARES + len(logs),), float), [_SHARES])
    shares = uniform.at[0].set(own["zero_share"])
    zero, other = jnp.log(shares), jnp.log1p(-shares)
    totals = (
        jnp.logaddexp(zero[:, None], other[:, None] + jax.nn.logsumexp(logs, axis=1))
        @ own["present"]
    )
    totals += (prior[0] - 1) * zero + (prior[1] - 1) * other
    chosen = pick(jnp.exp(totals - totals.max()), uniform[0])
    labels = pick_each(prepend(zero[chosen], other[chosen] + logs.T), choice)
    return {"zero_share": shares[chosen], "labels": (labels - 1).clip(0), "zero": labels == 0}


def _relabel(key: Array, sums: Sums, own: Sites) -> Sites:
    """A run of one effect's units in turn, with the empty clusters' atoms integrated out."""
    keys, size = jax.random.split(key, 3), jnp.count_nonzero(own["present"])
    slots = jnp.arange(len(own["atoms"]), dtype=jnp.int32)
    units = jnp.arange(min(_IN_TURN, len(own["present"])))
    units = (units + jax.random.randint(keys[2], (), 0, size)) % size
    sums = Sums(sums.precision[units], sums.pull[units])
    fresh, log_mass = draw_given_precision(
        keys[0], sums.precision + jnp.diag(jnp.exp(-own["log_variances"])), sums.pull
    )
    log_new = log_new_cluster(log_mass, own["log_variances"])
    uniform = open_uniform(keys[1], log_mass.shape, float)
    log_odds = jnp.log(own["zero_share"]) - jnp.log1p(-own["zero_share"])

    def seat(turn: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (counts, atoms, labels), unit = carry, units[turn]
        counts -= slots == labels[unit]
        fits = _fits(atoms, sums.precision[turn], sums.pull[turn])
        logs = jnp.append(
            log_odds, own["log_weights"][unit] + jnp.where(counts > 0, fits, log_new[turn])
        )
        label = pick(jnp.exp(logs - logs.max()), uniform[turn]) - 1
        atoms = jnp.where(((slots == label) & (counts == 0))[:, None], fresh[turn], atoms)
        return counts + (slots == label), atoms, labels.at[unit].set(label)

    counts = count(own["labels"], own["present"] * (1 - own["zero"]), len(slots))
    start = counts, own["atoms"], jnp.where(own["zero"], -1, own["labels"])
    _, atoms, labels = lax.fori_loop(0, jnp.minimum(size, len(units)), seat, start)
    return {
        "atoms": atoms,
        "labels": labels.clip(0),
        "zero": (labels < 0).astype(jnp.int32),
    }


def draw_labels(key: Array, sums: Sums, sites: Sites, data: Data) -> Sites:
    layout = data["layout"]

    def of_effect(coefficients: Array, own: Sites) -> tuple[Array, Sites]:
        rest = coefficients - model.effect(own["atoms"], own["labels"], own["zero"], own["units"])
        pull = sums.pull - jnp.sum(sums.precision * rest[:, None], axis=-1)
        by_unit = Sums(
            *(segment_sum(part, own["units"], len(own["zero"])) for part in (sums.precision, pull))
        )
        fits = _all_fits(own["atoms"], by_unit)
        own = own | _draw_share(own["key"][0], fits, own, data["prior"].zero)
        new = _relabel(own["key"][1], by_unit, own)
        total = rest + model.effect(**new, units=own["units"])
        return total, new | {"zero_share": own["zero_share"]}

    each = {
        name: sites[name] for name in ("atoms", "labels", "zero", "zero_share", "log_variances")
    }
    each |= {
        "units": layout.units,
        "present": layout.present,
        "log_weights": model.unit_log_weights(sites, layout),
    }
    each["key"] = jax.random.split(key, (len(layout.units), 2))
    return lax.scan(of_effect, model.coefficients(sites, layout), each)[1]


def draw_variances(key: Array, sites: Sites, data: Data) -> Array:
    """Each effect's γ for each coefficient, given the atoms in use."""
    width, used = sites["atoms"].shape[2], atom_moves.counts_at(sites, data) > 0

    def move(key: Array, start: Array, rate: Array, number: Array, squares: Array) -> Array:
        def log_density(value: Array) -> Array:
            penalty = rate * jnp.exp(value) + squares * jnp.exp(-value)
            return (1 - number / 2) * value - penalty / 2

        return walk(key, start, log_density, jnp.array([1.0, 3, 1]))

    old = sites["log_variances"]
    squares = jnp.sum(used[..., None] * sites["atoms"] ** 2, axis=1)
    own = old.ravel(), sites["lasso"].repeat(width), used.sum(1).repeat(width), squares.ravel()
    return jax.vmap(move)(jax.random.split(key, old.size), *own).reshape(old.shape)


def draw_conjugate(key: Array, misfits: Array, rows: Array, sites: Sites, data: Data) -> Sites:
    """π̃, τ, δ and the noise, from one call for gammas. `misfits` and `rows` are by variance."""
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
    of_rate = model.NOISE_RATE[0] + model.NOISE_SHAPE * len(rows)
    gammas = jnp.exp(log_gamma(key, jnp.append(jnp.concatenate(shapes), of_rate)))
    zero, other, lasso, rate = gammas[: 4 * effects].reshape(4, effects)
    lasso /= sites["lasso_rate"] + jnp.exp(sites["log_variances"]).sum(1) / 2
    new = {"zero_share": zero / (zero + other), "lasso": lasso, "lasso_rate": rate / (1 + lasso)}
    if not len(rows):
        return new
    sharpness = gammas[4 * effects : -1] / (sites["noise_rate"] + misfits / 2)
    return new | {
        "sharpness": sharpness,
        "noise_rate": gammas[-1] / (model.NOISE_RATE[1] + sharpness.sum()),
    }


@dataclass(frozen=True)
class EffectsBlock(Block):
    """The atoms, the labels and the hyperparameters, from the sums of one `family`."""

    family: str
    caches: ClassVar = ("sums", "squares", "rows")

    def init(self, sites: Sites, context: Context) -> dict[str, Any]:
        data, y = context.data, context.data["y"]
        centered = y - 0.5 * (self.family == "logit")
        sums = Sums(_squares(jnp.ones(len(y)), data), _by_cell(data["X"] * centered[:, None], data))
        return {
            "sums": sums,
            "squares": _by_cell(1.0 * y**2, data),
            "rows": _by_cell(jnp.ones(len(y)), data),
        }

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        sites, own = state
        data = context.data
        keys = jax.random.split(key, 5)
        sums = self._sums(keys[0], own["sums"], sites, data)
        pools = data["layout"].pools
        sites = sites | draw_labels(keys[1], sums, sites, data)
        # Interactions wait, or they would take up main effects and not give them back.
        waiting = context.sweep < context.num_warmup // 4
        sites["zero"] |= start_and_record.is_interaction(data["layout"]) & waiting
        sites["log_variances"] = draw_variances(keys[2], sites, data)
        sites, info = _draw_weights(jax.random.fold_in(key, 5), sites, context)
        sites |= atom_moves.draw(keys[3], *sums, sites, data)
        sites |= atom_moves.trade_zero(jax.random.fold_in(key, 6), sites, data)
        found = model.coefficients(sites, data["layout"])
        precision, pull = own["sums"]
        slope = jnp.sum(precision * found[:, None], -1) - 2 * pull
        misfits = own["squares"] + jnp.sum(found * slope, axis=1)
        sites |= draw_conjugate(keys[4], misfits @ pools, own["rows"] @ pools, sites, data)
        return State(sites, own), info

    def _sums(self, key: Array, plain: Sums, sites: Sites, data: Data) -> Sums:
        if self.family == "gaussian":
            weights = data["layout"].pools @ sites["sharpness"]
            return Sums(plain.precision * weights[:, None, None], plain.pull * weights[:, None])
        scores = jnp.sum(
            data["X"] * model.coefficients(sites, data["layout"])[data["layout"].cell], axis=1
        )
        if self.family == "logit":
            return plain._replace(precision=_squares(polya_gamma(key, scores), data))
        latent = truncated.probit_latent(key, scores, 2 * data["y"] - 1)
        return plain._replace(pull=_by_cell(data["X"] * latent[:, None], data))


def _draw_weights(key: Array, sites: Sites, context: Context) -> tuple[Sites, Info]:
    """Every effect's sticks. Clusters change places, so the atoms must be drawn next."""
    layout = context.data["layout"]
    keys = jax.random.split(key, len(sites["labels"]) + 1)
    members = layout.present * (1 - sites["zero"])

    def of_effect(key: Array, own: Sites, present: Array) -> tuple[State, Info]:
        return _STICKS.step(
            key, State(own, {}), context._replace(data=context.data | {"present": present})
        )

    own = {name: sites[name] for name in ("labels", "log_weights", "concentration")}
    (new, _), info = jax.vmap(of_effect)(keys[1:], own, members.at[layout.featured].set(0))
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
        light=family == "gaussian" or None,
    )
