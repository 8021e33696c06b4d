"""What each release meant by a model: one table of the settings that have changed.

A model is defined by its settings, so a new prior or default comes as a row of `CHANGES`. A saved
fit and a checkpoint then go on under the model that they began with. Releases are numbered by the
format of their saved fits.
"""

from collections.abc import Iterator
from dataclasses import is_dataclass, replace
from typing import Any, NamedTuple, TypeVar

from bayesnp.saving import fingerprints
from bayesnp.saving.fingerprints import Fingerprint

E = TypeVar("E")

CURRENT = 5
OF_CHECKPOINT = {1: 3, 2: 4, 3: 5}
"""The release that wrote each format of checkpoint."""

FINDS_RUN_LENGTHS = 4
"""The first release in which a fit without run lengths goes on until it converges."""

SCALES_WITHIN_GROUPS = 5
"""The first release in which the priors of a regression with groups follow the spread within them.

That is no setting, since a saved fit holds the scales that it used.
"""

KEEPS_CONFOUNDERS = 5
"""The first release in which a fit of treatment effects holds its confounders, for `balance`."""

TIES_ROUNDED_TIMES = 5
"""The first release in which survival times that differ only by rounding error are tied."""


class Change(NamedTuple):
    """Until the release `since`, these models behaved as `setting=before` does now.

    Either the setting is new in that release, or its default changed.
    """

    since: int
    models: tuple[str, ...]
    setting: str
    before: Any


_FIRST_TREES = "bart", "binary-bart", "multinomial-bart", "mean-variance-tree"
_OF_DENSITIES = (
    *(f"{kind}dp-mixture" for kind in ("", "hierarchical-", "nested-", "ordered-")),
    *("density-regression", "probit-stick-regression", "polya-tree", "quantile-effects"),
)

CHANGES = [
    Change(2, ("multinomial-bart",), "forests", "utility"),
    Change(4, _FIRST_TREES, "text_splits", "single"),
    Change(4, ("bart",), "shrinkage", 2.0),
    Change(4, ("bart",), "num_cuts", 100),
    Change(4, ("multinomial-bart",), "prior", "paper"),
    Change(4, ("multinomial-bart",), "shrinkage", 1.0),
    Change(4, ("mean-variance-tree",), "temperatures", 1),
    Change(4, ("dp-mixture", "density-regression"), "max_clusters", 50),
    Change(4, ("co-clustering",), "max_clusters", 20),
    Change(4, ("quantile-effects",), "balance", False),
    Change(4, ("multiple-elastic-net",), "copy_chance", 0.0),
    Change(5, ("bart",), "noise", "normal"),
    Change(5, ("count-bart",), "zero_inflated", False),
    Change(5, ("indian-buffet",), "noise_prior", (1.0, 0.01)),
    Change(5, ("distance-crp-mixture",), "new_clusters", "log"),
    Change(5, ("mean-variance-tree",), "split_power", 2.0),
    Change(5, ("scale-usage",), "prior", "paper"),
    Change(5, ("scale-usage",), "mean_variance", 16.0),
    Change(5, ("scale-usage",), "location_variance", 16.0),
    Change(5, ("scale-usage",), "scale_df", 5.0),
    Change(5, ("ordered-classes",), "prior", "paper"),
    Change(5, ("ordered-classes",), "max_atoms", 24),
    Change(5, ("polya-tree",), "prior", "paper"),
    Change(5, ("multiple-elastic-net",), "least_variance", 0.0),
    Change(5, _OF_DENSITIES, "bounds", None),
    Change(5, ("ordered-dp-mixture",), "prior", "paper"),
    Change(5, ("survival-bart",), "link", "probit"),
    Change(5, ("causal-bart",), "forests", "separate"),
    Change(5, ("causal-bart",), "control", None),
    Change(5, ("causal-bart",), "dose", False),
]
"""In the order of their releases."""

_PARTS = {"quantile-effects": {"propensity": "binary-bart", "outcome": "density-regression"}}
"""The settings that may hold another estimator, with its model."""


def as_meant_in(release: int, estimator: E) -> E:
    """The estimator, with that release's value for each setting that is at today's default."""
    settings: Any = estimator
    old = {
        name: before
        for name, before in _values_in(release, settings._name).items()
        if getattr(settings, name) == settings.__dataclass_fields__[name].default
    }
    for name in _PARTS.get(settings._name, ()):
        if is_dataclass(part := getattr(settings, name)):
            old[name] = as_meant_in(release, part)
    return replace(settings, **old) if old else estimator


def complete_settings(release: int, model: str, settings: dict[str, Any]) -> dict[str, Any]:
    """A file's settings, with the value that its release implied for each one that it lacks."""
    parts = {
        name: complete_settings(release, part, settings[name])
        for name, part in _PARTS.get(model, {}).items()
        if isinstance(settings.get(name), dict)
    }
    return _values_in(release, model) | settings | parts


def complete_fingerprint(release: int, fingerprint: Fingerprint) -> Fingerprint:
    """A checkpoint's fingerprint, with the same values for the settings that it lacks."""

    def implied(model: str, path: str) -> Iterator[tuple[str, Any]]:
        for name, before in _values_in(release, model).items():
            yield from fingerprints.of(before, f"{path}.{name}").items()
        for name, part in _PARTS.get(model, {}).items():
            if f"{path}.{name}" not in fingerprint:  # so it is an estimator, and not a word
                yield from implied(part, f"{path}.{name}")

    return dict(implied(fingerprint["model"], "settings")) | fingerprint


def _values_in(release: int, model: str) -> dict[str, Any]:
    """If a setting has changed twice since the release, the earlier change has its value."""
    return {
        change.setting: change.before
        for change in reversed(CHANGES)
        if change.since > release and model in change.models
    }
