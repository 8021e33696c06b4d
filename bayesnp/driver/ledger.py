"""How far each chain has come, and what it drew."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesnp.driver.chains import Chains, Run
from bayesnp.driver.job import Batch, SavedState
from bayesnp.kernels.sweep import Draw
from bayesnp.saving.kept_draws import by_chain, join, unstack


class Ledger:
    """Lists by chain. A chain's `draws` are pieces, in order, and `counts` their total length.

    Pieces of arrays are views of the whole run's, so that joining them needs no second copy.
    """

    def __init__(self, num_chains: int, num_samples: int, earlier: Chains | None = None) -> None:
        self.sweeps = [earlier.run.num_sweeps if earlier else 0] * num_chains
        self.states: list[SavedState] = [{} for _ in range(num_chains)]
        self.draws: list[list[Draw]] = [[] for _ in range(num_chains)]
        self.counts = [0] * num_chains
        self._shape, self._whole = (num_chains, num_samples), Draw({}, {})
        if earlier:
            self.states = apart(earlier.state, list, num_chains)
        if earlier and (earlier.sites or earlier.stats):
            parts = (apart(part, unstack, num_chains) for part in (earlier.sites, earlier.stats))
            for chain, own in enumerate(zip(*parts, strict=True)):
                self.add_draws(chain, Draw(*own))

    def add(self, batch: Batch, drawn: list[list[Draw]]) -> None:
        for chain, state, own in zip(batch.chains, batch.saved, drawn, strict=True):
            self.sweeps[chain], self.states[chain] = batch.sweep, state
            for piece in own:
                self.add_draws(chain, piece)

    def add_draws(self, chain: int, piece: Draw) -> None:
        for part, whole in zip(piece, self._whole, strict=True):
            for name, draws in part.items():
                place = slice(self.counts[chain], self.counts[chain] + len(draws))
                if isinstance(draws, np.ndarray):
                    if name not in whole:
                        whole[name] = np.empty(self._shape + draws.shape[1:], draws.dtype)
                    whole[name][chain, place] = draws
                    part[name] = whole[name][chain, place]
        self.counts[chain] += next(map(len, (piece.sites | piece.stats).values()), 0)
        self.draws[chain].append(piece)

    def batches(self, width: int, stop: int) -> list[Batch]:
        """What is left to run. Chains part only if an earlier run had them in other batches."""
        groups: dict[tuple[int, int], list[int]] = {}
        for chain, sweep in enumerate(self.sweeps):
            if sweep < stop:
                groups.setdefault((chain // width, sweep), []).append(chain)
        return [
            Batch(tuple(chains), sweep, [self.states[chain] for chain in chains if sweep])
            for (_, sweep), chains in groups.items()
        ]

    def finished(self, run: Run, combined: tuple[tuple[int, ...], ...]) -> Chains:
        pieces = [piece for own in self.draws for piece in own]
        sites, stats = map(dict[str, Any], self._whole)
        forests = [name for own in pieces[:1] for name in own.sites if name not in sites]
        for name in forests:
            sites[name] = by_chain(join([own.sites[name] for own in pieces]), len(self.draws))
        own = replace(run, checkpoint=None, executor=None)
        return Chains(own, sites, stats, stacked(self.states), combined)


def joined(pieces: list[Draw]) -> Draw:
    parts = zip(*pieces, strict=True)
    return Draw(*({name: join([own[name] for own in part]) for name in part[0]} for part in parts))


def stacked(states: list[SavedState]) -> dict[str, np.ndarray]:
    return {path: np.stack([own[path] for own in states]) for path in states[0]}


def apart(whole: dict[str, Any], cut: Any, count: int) -> list[dict[str, Any]]:
    """One dictionary for each of the `count` parts that `cut` makes of every value."""
    parts = {name: cut(value) for name, value in whole.items()}
    return [{name: own[k] for name, own in parts.items()} for k in range(count)]
