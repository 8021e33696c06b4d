"""The sampler of ordered classes, in the notation of `ordered_classes`.

The classes and the atoms move with the scores integrated out.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayesnp.kernels.arrays import fold, histogram, sum_rows
from bayesnp.kernels.block import Context, Data, Gibbs, Info, Seldom, Sites, State
from bayesnp.kernels.clusters import ordered_atoms
from bayesnp.kernels.clusters.labels import by_rows, pick_each
from bayesnp.kernels.clusters.sticks import SticksBlock, count
from bayesnp.kernels.sweep import Sampler
from bayesnp.kernels.variates.standard import log_gamma, open_uniform
from bayesnp.models.ranking import (
    factor_conditionals,
    group_effects,
    group_spreads,
    start_and_record,
)
from bayesnp.models.ranking import ordered_classes as model
from bayesnp.models.ranking.class_strengths import StrengthsBlock, class_counts, redivide_strengths


def class_table(atoms: Array, value: Array, precision: Array, sites: Sites, data: Data) -> Array:
    """Each group's log likelihood in each class, minus that in its current class.

    The subjects' atoms are summed out. `value` is each subject's measurement from `evidence`, and
    `precision` is its precision about the atom, with the score integrated out.
    """

    def log_ratios(value: Array, precision: Array, current_class: Array) -> Array:
        def add(total: Array, atom: tuple[Array, Array]) -> Array:
            return total + jnp.exp(atom[1] - precision / 2 * (value - atom[0][:, None]) ** 2)

        start = jnp.full((len(atoms), len(value)), 1e-37)
        log_liks = jnp.log(fold(add, start, (atoms.T, sites["atom_log_weights"])))
        return log_liks - jnp.take_along_axis(log_liks, current_class[None], axis=0)

    by_subject = by_rows(log_ratios, value, precision, sites["classes"][data["group"]])
    return sum_rows(by_subject.T, data["group"], len(sites["classes"]))


def _measurements(sites: Sites, data: Data) -> tuple[Array, Array, Array]:
    """`evidence` in the units of each subject's class, and its precision about the atom."""
    value, data_precision = model.evidence(sites, data)
    spreads = model.spreads(sites, data)
    value, data_precision = (
        (value - model.shifts(sites, data)) / spreads,
        data_precision * spreads**2,
    )
    return value, data_precision, 1 / (1 / data_precision + 1 / sites["kernels"][sites["kernel"]])


def _draw_classes(keys: Array, sites: Sites, data: Data) -> Sites:
    value, _, precision = _measurements(sites, data)
    log_liks = class_table(jnp.cumsum(sites["steps"], axis=0), value, precision, sites, data)
    new = redivide_strengths(keys[0], log_liks, sites, data)
    logits = log_liks + new["log_strengths"] + data["predictors"] @ new["slopes"].T
    uniform = open_uniform(keys[1], (len(log_liks),), log_liks.dtype)
    return new | {"classes": pick_each(logits.T, uniform)}


def draw_classes(key: Array, sites: Sites, data: Data) -> Sites:
    """Move ψ, and draw the classes, with the subjects' atoms and scores summed out.

    P(C_g = k) ∝ ψ_k exp(x_gᵀ β_k) × the group's likelihood in class k. `draw_mixture` must follow.
    """
    return _draw_classes(jax.random.split(key), sites, data)


def draw_mixture(key: Array, sites: Sites, data: Data) -> Sites:
    """Steps 2 to 4 of the thesis's sampler, and then the scores and each subject's kernel.

    The first three updates have the scores integrated out:

    1. In the thesis's own model, the classes are drawn as in `draw_classes`.
    2. Each subject's atom is drawn given the class.
    3. The steps δ are drawn from their spike-and-slab conditionals.
    4. Each score η_i is drawn from its normal conditional, and then its kernel given η_i.
    """
    keys, (size, width) = jax.random.split(key, 5), sites["steps"].shape
    value, data_precision, precision = _measurements(sites, data)
    kernel, atoms = sites["kernels"][sites["kernel"]], jnp.cumsum(sites["steps"], axis=0)
    new = {} if "offsets" in sites else _draw_classes(keys, sites, data)

    # The classes were drawn with the subjects' atoms summed out, so those must come next.
    def draw_atom(value: Array, precision: Array, subject_class: Array, uniform: Array) -> Array:
        penalties = precision / 2 * (value - atoms.T[:, subject_class]) ** 2
        return pick_each(sites["atom_log_weights"][:, None] - penalties, uniform)

    subject_class = (sites | new)["classes"][data["group"]]
    uniform = open_uniform(keys[2], (2, len(value)), value.dtype)
    atom = by_rows(draw_atom, value, precision, subject_class, uniform[0])
    sums = histogram(
        (precision, precision * (value - atoms[subject_class, atom])),
        subject_class * width + atom,
        size * width,
    )
    weights, residual_sums = (part.reshape(size, width) for part in sums)
    base = model.base_at(sites)
    steps = ordered_atoms.draw_steps(
        keys[3], sites["steps"], weights, residual_sums + weights * atoms, base
    )

    center, total = jnp.cumsum(steps, axis=0)[subject_class, atom], data_precision + kernel
    noise = jax.random.normal(keys[4], value.shape)
    deviation = data_precision / total * (value - center) + noise * lax.rsqrt(total)
    log_weights = sites["kernel_log_weights"] + jnp.log(sites["kernels"]) / 2

    def draw_kernel(squares: Array, uniform: Array) -> Array:
        return pick_each(log_weights[:, None] - sites["kernels"][:, None] / 2 * squares, uniform)

    new |= {"atom": atom, "kernel": by_rows(draw_kernel, deviation**2, uniform[1])}
    score = model.spreads(sites, data) * (center + deviation) + model.shifts(sites, data)
    return new | {"steps": steps, "score": score}


def draw_base(key: Array, sites: Sites, data: Data) -> Sites:
    """Draw the kernel precisions φ and the steps' hyperparameters, and then reorder the classes.

    Each φ_h, 1 / s₀² and κ has a gamma conditional, m₀ a normal one and w₀ a beta one. The last
    four are drawn given only the atoms that some subject has. The other atoms' steps are then drawn
    from the prior. Last, empty classes that equal the one below move to random positions.
    """
    steps = sites["steps"]
    size, width = sites["steps"].shape
    keys = jax.random.split(key, 4)
    deviation = (sites["score"] - model.centers(sites, data)) / model.spreads(sites, data)
    members, squares = histogram((jnp.ones_like(deviation), deviation**2), sites["kernel"], width)
    used = count(sites["atom"], jnp.ones_like(deviation), width) > 0
    num_rises, weight = jnp.sum((steps[1:] > 0) & used), model.BASE_WEIGHT + used.sum()
    mean = steps[0] @ used / weight
    counts = jnp.stack(
        [used.sum(), num_rises, 2 * ((size - 1) * used.sum() - num_rises), 2 * num_rises]
    )
    totals = [steps[0] ** 2 @ used - weight * mean**2, jnp.sum(steps[1:] ** 2 * used), 0, 0]
    priors = jnp.array(
        [
            model.BASE_PRECISION,
            model.STEP_PRECISION,
            (1, 1),
            (1, 1),
            *[model.KERNEL_PRECISION] * width,
        ]
    )
    drawn = jnp.exp(log_gamma(keys[0], priors[:, 0] + jnp.append(counts, members) / 2))
    drawn /= priors[:, 1] + jnp.append(jnp.array(totals), squares) / 2
    new = {
        "base_mean": mean + jax.random.normal(keys[1]) * lax.rsqrt(weight * drawn[0]),
        "base_precision": drawn[0],
        "step_sharpness": drawn[1],
        "tie": (drawn[2] / (drawn[2] + drawn[3])).clip(1e-6, 1 - 1e-6),
    } | ({"kernels": drawn[4:]} if "kernels" in sites else {})
    unused = ordered_atoms.draw_prior(keys[2], model.base_at(new), steps.shape)
    steps = jnp.where(used, steps, unused)
    order = ordered_atoms.reorder(
        keys[3], (class_counts(sites) == 0) & ~jnp.any((steps > 0) & used, axis=1)
    )
    moved = {name: sites[name][order] for name in ("log_strengths", "slopes")}
    return new | moved | {"steps": steps[order], "classes": jnp.argsort(order)[sites["classes"]]}


@dataclass(frozen=True)
class SubjectSticksBlock(SticksBlock):
    """Draws the stick-breaking weights of the atoms or of the kernels, which all classes share.

    `SticksBlock` permutes the first axis of its `atoms`, so this transposes them to and fro.
    """

    def counts(self, sites: Sites, data: Data) -> Array:
        return count(sites[self.labels], jnp.ones(data["group"].shape), len(sites[self.name]))

    def step(self, key: Array, state: State, context: Context) -> tuple[State, Info]:
        (name,) = self.atoms
        (sites, _), info = super().step(
            key, State(state.sites | {name: state.sites[name].T}, {}), context
        )
        return State(sites | {name: sites[name].T}, {}), info


def sampler(factor: bool, effects: bool = False, mixture: bool = True) -> Sampler:
    """The sampler, for a prior with or without a factor model, `Effects` and several atoms."""
    sticks = (
        SubjectSticksBlock(f"{name}_log_weights", name, f"{name}_concentration", (atoms,))
        for name, atoms in [("atom", "steps"), ("kernel", "kernels")]
    )
    # `draw_effects` draws the classes in every sweep, and at far less cost.
    without_atoms = (
        Seldom.of(Gibbs("classes", draw_classes), 5),
        Gibbs("groups", group_spreads.move_groups),
    )
    blocks = (
        *without_atoms * (mixture and effects),
        *(Gibbs("mixture", draw_mixture),) * mixture,
        *(Gibbs("effects", group_effects.draw_effects),) * effects,
        *(Gibbs("spreads", group_spreads.draw_spreads),) * effects,
        Gibbs("base", draw_base),
        *tuple(sticks) * mixture,
        StrengthsBlock("concentration", ("concentration",), "random_walk", 3),
        *(Gibbs("factor", factor_conditionals.draw_factor),) * factor,
    )
    ends = start_and_record.start, start_and_record.record
    return Sampler(model.ordered_classes, blocks, *ends, quick_codegen=False)
