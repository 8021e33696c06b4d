"""The draw store: how many sweeps each chain has run, its state, and its draws."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesnp.driver.chains import Chains, Run
from bayesnp.driver.job import Batch, SavedState
from bayesnp.kernels.sweep import Draw
from bayesnp.saving.kept_draws import by_chain, join, unstack


class DrawStore:
    """The draw store, as lists by chain.

    A chain's `draws` are consecutive pieces, and `counts` holds their total length. A piece's
    arrays are views of arrays for the whole run, so that joining them needs no second copy.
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
            for chain, sites_and_stats in enumerate(zip(*parts, strict=True)):
                self.add_draws(chain, Draw(*sites_and_stats))

    def add(self, batch: Batch, drawn: list[list[Draw]]) -> None:
        for chain, state, pieces in zip(batch.chains, batch.saved, drawn, strict=True):
            self.sweeps[chain], self.states[chain] = batch.sweep, state
            for piece in pieces:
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
        """The batches that are left to run, of at most `width` chains, up to the sweep `stop`.

        Chains at different sweeps go in different batches. That happens only if an earlier run
        batched them differently.
        """
        groups: dict[tuple[int, int], list[int]] = {}
        for chain, sweep in enumerate(self.sweeps):
            if sweep < stop:
                groups.setdefault((chain // width, sweep), []).append(chain)
        return [
            Batch(tuple(chains), sweep, [self.states[chain] for chain in chains if sweep])
            for (_, sweep), chains in groups.items()
        ]

    def finished(self, run: Run, combined: tuple[tuple[int, ...], ...]) -> Chains:
        pieces = [piece for of_chain in self.draws for piece in of_chain]
        sites, stats = map(dict[str, Any], self._whole)
        forests = [name for first in pieces[:1] for name in first.sites if name not in sites]
        for name in forests:
            sites[name] = by_chain(join([piece.sites[name] for piece in pieces]), len(self.draws))
        saved_run = replace(run, checkpoint=None, executor=None)
        return Chains(saved_run, sites, stats, stacked(self.states), combined)


def joined(pieces: list[Draw]) -> Draw:
    parts = zip(*pieces, strict=True)
    return Draw(
        *({name: join([piece[name] for piece in part]) for name in part[0]} for part in parts)
    )


def stacked(states: list[SavedState]) -> dict[str, np.ndarray]:
    return {path: np.stack([state[path] for state in states]) for path in states[0]}


def apart(whole: dict[str, Any], cut: Any, count: int) -> list[dict[str, Any]]:
    """One dictionary for each of the `count` parts that `cut` makes of every value."""
    parts = {name: cut(value) for name, value in whole.items()}
    return [{name: values[k] for name, values in parts.items()} for k in range(count)]
