"""A run's progress on disk. docs/files.md gives the layout.

Draws go to numbered files that are never rewritten. Such a file is part of the checkpoint only once
the state file counts it, and the state file is replaced atomically.
"""

import errno
import io
import json
import shutil
import time
import zipfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from bayesnp.driver.draw_store import DrawStore, apart, joined, stacked
from bayesnp.errors import InputError, warn
from bayesnp.kernels.sweep import Draw
from bayesnp.saving import atomic, fingerprints, forests, migrations, records, releases, storage
from bayesnp.saving.fingerprints import Fingerprint
from bayesnp.saving.forests import Priors
from bayesnp.saving.kept_draws import PackedForests, split
from bayesnp.version import __version__

FORMAT_VERSION = max(releases.OF_CHECKPOINT)
LEAST_SECONDS, MOST_SECONDS = 1.0, 60.0
"""The time between two writes is a twentieth of the run so far, within these bounds."""

WRITING_SHARE = 0.02
"""On a slow disk, writes are spaced out so that they take at most this share of the time."""

_STATE, _LOCK, _DRAWS, _DRAFTS = "state.npz", "lock", "draws-{:06}.npz", ".*.part"
_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL


@dataclass(frozen=True, eq=False)
class _Progress:
    """The contents of the state file.

    `state` is stacked over the chains that have begun. `began_in` is the format version in which
    the run began, since a resumed run keeps the defaults of that version.
    """

    fingerprint: dict[str, Any]
    num_files: int
    sweeps: np.ndarray
    state: dict[str, np.ndarray]
    began_in: int = 1


@dataclass(frozen=True, eq=False)
class _Draws:
    """The `counts` new draws of each chain, one chain after another."""

    counts: np.ndarray
    sites: dict[str, np.ndarray | PackedForests]
    stats: dict[str, np.ndarray]


class Checkpoint:
    """Restores a `DrawStore` from a folder, and writes what is added to it from then on."""

    def __init__(
        self, folder: Path, fingerprint: Fingerprint, draw_store: DrawStore, priors: Priors
    ) -> None:
        self._folder, self._fingerprint, self._draw_store = folder, fingerprint, draw_store
        self._priors, self._began_in = priors, FORMAT_VERSION
        self._num_files, self._began = 0, time.monotonic()
        self._due = self._began
        if progress := _matching_progress(folder, fingerprint):
            self._restore(progress)
        self._mark_written()

    def write_if_due(self) -> None:
        if (now := time.monotonic()) >= self._due:
            self.write()
            usual = np.clip((now - self._began) / 20, LEAST_SECONDS, MOST_SECONDS)
            self._due = now + max(usual, (time.monotonic() - now) / WRITING_SHARE)

    def write(self) -> None:
        draw_store = self._draw_store
        if draw_store.sweeps == self._sweeps:
            return
        new = [pieces[count:] for pieces, count in zip(draw_store.draws, self._pieces, strict=True)]
        counts = np.subtract(draw_store.counts, self._counts)
        state = stacked([chain_state for chain_state in draw_store.states if chain_state])
        num_files = self._num_files + bool(counts.any())
        try:
            if counts.any():
                draws: Any = joined([piece for pieces in new for piece in pieces])
                _write(self._folder / _DRAWS.format(self._num_files), _Draws(counts, *draws))
            progress = _Progress(
                self._fingerprint, num_files, np.array(draw_store.sweeps), state, self._began_in
            )
            _write(self._folder / _STATE, progress)
        except OSError as error:
            raise OSError(
                error.errno,
                f"The checkpoint {self._folder} could not be written: {error.strerror}. What it "
                "held is whole. Make room, and run the same call again.",
            ) from error
        self._num_files = num_files
        self._mark_written()

    def _mark_written(self) -> None:
        self._sweeps = list(self._draw_store.sweeps)
        self._counts = list(self._draw_store.counts)
        self._pieces = [len(pieces) for pieces in self._draw_store.draws]

    def _restore(self, progress: _Progress) -> None:
        draw_store, begun = self._draw_store, np.flatnonzero(progress.sweeps)
        with _blaming(self._folder / _STATE):
            forests.check({}, progress.state, self._priors)
        self._num_files, self._began_in = progress.num_files, progress.began_in
        draw_store.sweeps = progress.sweeps.tolist()
        for chain, state in zip(begun, apart(progress.state, list, len(begun)), strict=True):
            draw_store.states[chain] = state
        for number in range(progress.num_files):
            draws = _read(file := self._folder / _DRAWS.format(number), _Draws)
            with _blaming(file):
                forests.check(draws.sites, {}, self._priors)
            migrations.mark_kernels(draws.stats)
            chains = np.flatnonzero(draws.counts)
            cut = partial(split, lengths=draws.counts[chains])
            parts = (apart(part, cut, len(chains)) for part in (draws.sites, draws.stats))
            for chain, sites, stats in zip(chains, *parts, strict=True):
                draw_store.add_draws(int(chain), Draw(sites, stats))


@contextmanager
def opened(
    path: str, fingerprint: Fingerprint, draw_store: DrawStore, priors: Priors
) -> Iterator[Checkpoint]:
    """Lock the checkpoint for this run, and load what it holds into the draw store."""
    with _held(path, fingerprint) as folder:
        yield Checkpoint(folder, fingerprint, draw_store, priors)


@contextmanager
def in_stages(path: str | None, fingerprint: Fingerprint, *names: str) -> Iterator[list[Any]]:
    """Lock a checkpoint that holds one inner checkpoint for each stage, and yield their paths."""
    if path is None:
        yield [None] * len(names)
        return
    with _held(path, fingerprint) as folder:
        is_new = not _matching_progress(folder, fingerprint)
        if is_new:
            _write(folder / _STATE, _Progress(fingerprint, 0, np.zeros(0), {}, FORMAT_VERSION))
        try:
            yield [folder / name for name in names]
        except InputError:
            # The user must change the call, and this empty checkpoint must not refuse the new one.
            if is_new and not any((folder / name / _STATE).exists() for name in names):
                (folder / _STATE).unlink()
                for name in names:
                    shutil.rmtree(folder / name, ignore_errors=True)
            raise


def seed_of(path: str) -> int | None:
    """The seed of the run that a checkpoint holds."""
    return progress.fingerprint["run.seed"] if (progress := _progress_at(path)) else None


def began_in(path: str) -> int:
    """The format version in which the checkpoint's run began, or the current one if it has none."""
    return progress.began_in if (progress := _progress_at(path)) else FORMAT_VERSION


def _progress_at(path: str | Path) -> _Progress | None:
    file = Path(path).expanduser() / _STATE
    return _read(file, _Progress) if file.is_file() else None


@contextmanager
def _held(path: str, fingerprint: Fingerprint) -> Iterator[Path]:
    """Create and lock the checkpoint's folder, and remove any half-written files."""
    folder = Path(path).expanduser().resolve()
    if not folder.exists():
        atomic.check_writable(path).mkdir(exist_ok=True)
    # Check before locking, so that a folder which is refused gets no lock file.
    elif not _matching_progress(folder, fingerprint) and not _is_unused(folder):
        raise InputError(f"{path} is not a checkpoint. Give the path of a new or empty folder.")
    with _locked(folder):
        for draft in folder.glob(_DRAFTS):
            draft.unlink()
        yield folder


def _locked(folder: Path) -> AbstractContextManager[Any]:
    """Take the folder's lock. On a file system that has no locks, warn and go on without one."""
    try:
        return filelock.FileLock(folder / _LOCK).acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to the checkpoint {folder}. Wait for it, or give another "
            f"path. If that run was killed, delete {folder / _LOCK}."
        ) from None
    except (OSError, NotImplementedError) as error:
        if getattr(error, "errno", errno.ENOSYS) not in _NO_LOCKS:
            raise
    warn(f"The file system of {folder} has no locks. Make sure that no other run uses that folder.")
    return nullcontext()


def _is_unused(folder: Path) -> bool:
    """Whether the folder is empty, but for what a run leaves if killed before its first state."""
    leftovers = _LOCK, _DRAFTS, _DRAWS.format(0)
    return folder.is_dir() and all(any(map(file.match, leftovers)) for file in folder.iterdir())


def _matching_progress(folder: Path, fingerprint: Fingerprint) -> _Progress | None:
    """The folder's progress, or None. It raises an error if that belongs to a different run."""
    if not (progress := _progress_at(folder)):
        return None
    old = migrations.fingerprint(progress.fingerprint, progress.began_in, fingerprint)
    if change := fingerprints.difference(old, fingerprint):
        raise InputError(
            f"The checkpoint {folder} is of another run: {change}. Repeat the call that made it, "
            "or give another path."
        )
    return progress


def _write(path: Path, contents: Any) -> None:
    arrays: dict[str, Any] = {}
    layout = records.flatten(contents, "", arrays)
    header = {"format": FORMAT_VERSION, "version": __version__, "contents": layout}
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    atomic.write_atomically(path, buffer.getbuffer())


def _read(path: Path, kind: type) -> Any:
    with _blaming(path), path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        header = json.loads(arrays["header"].tobytes())
        storage.check_version(path, header["format"], FORMAT_VERSION)
        return records.build(kind, records.restore(header["contents"], arrays))


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Report any failure inside the block as damage to the file at `path`."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except (*storage.DAMAGE, zipfile.BadZipFile, EOFError) as error:
        raise InputError(
            f"The checkpoint's file {path} is missing or damaged. Copy the folder again, or "
            "give another path to start afresh."
        ) from error
