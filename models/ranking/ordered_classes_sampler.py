"""The sampler of ordered classes. Classes and atoms move with the scores integrated out."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.arrays import fold, histogram, sum_rows
from bayesnp.kernels.block import Context, Data, Gibbs, Info, Sites, State
from bayesnp.kernels.clusters import ordered_atoms
from bayesnp.kernels.clusters.labels import by_rows, pick_each
from bayesnp.kernels.clusters.ordered_atoms import Base
from bayesnp.kernels.clusters.sticks import SticksBlock, count
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.standard import log_gamma, open_uniform
from bayesnp.models.ranking import factor_conditionals, start_and_record
from bayesnp.models.ranking import ordered_classes as model
from bayesnp.models.ranking.class_strengths import StrengthsBlock, class_counts, trade_strengths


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
        def add(total: Array, atom: tuple[Array, Array]) -> Array:
            return total + jnp.exp(atom[1] - precision / 2 * (value - atom[0][:, None]) ** 2)

        start = jnp.full((len(atoms), len(value)), 1e-37)
        logs = jnp.log(fold(add, start, (atoms.T, sites["atom_log_weights"])))
        return logs - jnp.take_along_axis(logs, own[None], axis=0)

    logs = by_rows(of_rows, value, precision, sites["classes"][data["group"]])
    return sum_rows(logs.T, data["group"], len(sites["classes"]))


def draw_mixture(key: Array, sites: Sites, data: Data) -> Sites:
    """Steps 2 to 4, then the scores, and each subject's kernel."""
    keys = jax.random.split(key, 5)
    size, width = sites["steps"].shape
    value, known = evidence(sites, data)
    kernel = sites["kernels"][sites["kernel"]]
    atoms = jnp.cumsum(sites["steps"], axis=0)
    precision = 1 / (1 / known + 1 / kernel)
    table = class_table(atoms, value, precision, sites, data)
    new = trade_strengths(keys[0], table, sites, data)
    logits = table + new["log_strengths"] + data["predictors"] @ new["slopes"].T
    classes = pick_each(logits.T, open_uniform(keys[1], (len(table),), table.dtype))

    # The classes were drawn without the subjects' atoms, so those come next.
    def draw_atom(value: Array, precision: Array, own: Array, uniform: Array) -> Array:
        fits = precision / 2 * (value - atoms.T[:, own]) ** 2
        return pick_each(sites["atom_log_weights"][:, None] - fits, uniform)

    own = classes[data["group"]]
    uniform = open_uniform(keys[2], (2, len(value)), value.dtype)
    atom = by_rows(draw_atom, value, precision, own, uniform[0])
    sums = histogram(
        (precision, precision * (value - atoms[own, atom])), own * width + atom, size * width
    )
    weights, misfits = (part.reshape(size, width) for part in sums)
    base = base_at(sites)
    steps = ordered_atoms.draw_steps(
        keys[3], sites["steps"], weights, misfits + weights * atoms, base
    )

    center, total = jnp.cumsum(steps, axis=0)[own, atom], known + kernel
    noise = jax.random.normal(keys[4], value.shape)
    gap = known / total * (value - center) + noise * lax.rsqrt(total)
    log_weights = sites["kernel_log_weights"] + jnp.log(sites["kernels"]) / 2

    def draw_kernel(gap: Array, uniform: Array) -> Array:
        return pick_each(log_weights[:, None] - sites["kernels"][:, None] / 2 * gap**2, uniform)

    labels = {"atom": atom, "kernel": by_rows(draw_kernel, gap, uniform[1])}
    return new | labels | {"classes": classes, "steps": steps, "score": center + gap}


def draw_base(key: Array, sites: Sites, data: Data) -> Sites:
    """The kernels, the base given the atoms in use, the other atoms, and the classes' order."""
    steps = sites["steps"]
    size, width = sites["steps"].shape
    keys = jax.random.split(key, 4)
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
    steps = jnp.where(used, steps, ordered_atoms.draw_prior(keys[2], base_at(new), steps.shape))
    order = ordered_atoms.reorder(
        keys[3], (class_counts(sites) == 0) & ~jnp.any((steps > 0) & used, axis=1)
    )
    moved = {name: sites[name][order] for name in ("log_strengths", "slopes")}
    return new | moved | {"steps": steps[order], "classes": jnp.argsort(order)[sites["classes"]]}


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
        *(Gibbs("factor", factor_conditionals.draw_factor),) * factor,
    )
    ends = start_and_record.start, start_and_record.record
    return Sampler(model.ordered_classes, blocks, *ends, light=False)


def base_at(sites: Sites) -> Base:
    return Base(*(sites[name] for name in ("base_mean", "base_precision", "tie", "step_sharpness")))
