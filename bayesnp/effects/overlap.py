"""The overlap of arms or of doses. Propensity scores have the rows last, after any draws."""

import numpy as np
import pandas as pd

from bayesnp.effects.codings import ArmCoding, DoseCoding
from bayesnp.errors import listing, warn
from bayesnp.inputs.arms import Arms

ROWS_PER_STRATUM, MOST_STRATA = 60, 10

MOST_OUTSIDE = 0.15
"""The share of rows for which a dose may be an extrapolation. One stratum in ten is not enough."""

_QUANTILES, _SPANS = [0, 0.05, 0.5, 0.95, 1], ["min", "5%", "median", "95%", "max"]


def table(chances: np.ndarray, scores: np.ndarray, arms: Arms) -> pd.DataFrame:
    spans = [np.quantile(chances[mask], _QUANTILES) for mask in arms.masks]
    index = pd.Index(np.array(arms.labels), name=arms.name)
    summary = pd.DataFrame(spans, index, _SPANS)
    summary.insert(0, "rows", [mask.sum() for mask in arms.masks])
    return summary.assign(outside=shares_outside(scores, arms))


def shares_outside(scores: np.ndarray, arms: Arms) -> list[float]:
    """Each arm's share of rows beyond the range of the other's scores, averaged over draws."""
    return [_outside(scores[..., in_arm], scores[..., ~in_arm]) for in_arm in arms.masks]


def _outside(scores: np.ndarray, known: np.ndarray) -> float:
    low, high = known.min(-1, keepdims=True), known.max(-1, keepdims=True)
    return float(np.mean((scores < low) | (scores > high)))


def warn_if_poor(scores: np.ndarray, arms: Arms) -> None:
    for share, label, in_arm in zip(
        shares_outside(scores, arms), arms.labels, arms.masks, strict=True
    ):
        # Even under randomisation, a fraction of about 2 / (n + 1) lies outside the range of n
        # rows.
        if share > 0.1 + 4 / np.sum(~in_arm):
            warn(
                f"The arms overlap poorly: {share:.0%} of the rows where {arms.name} is {label!r} "
                "have a propensity that no row of the other arm reaches, so the effects "
                "extrapolate. See overlap(), and keep to rows that could be in either arm."
            )
            return


def of_pair(chances: np.ndarray, draws: np.ndarray, coding: ArmCoding, level: int) -> pd.DataFrame:
    """The `table` of one arm and the control, by that arm's chance among the two."""
    inside = np.isin(coding.values, [0, level])
    arms = Arms(
        coding.name, (coding.labels[0], coding.labels[level]), coding.values[inside] == level
    )
    shares, scores = ((p[level] / (p[0] + p[level]))[..., inside] for p in (chances, draws))
    return table(shares, scores, arms)


def warn_of_unlikely_arms(chances: np.ndarray, coding: ArmCoding) -> None:
    """Warn if many rows are less likely to be in an arm than any row that is."""
    for level, (label, of_arm) in enumerate(zip(coding.labels, chances, strict=True)):
        in_arm = coding.values == level
        share = np.mean(of_arm[..., ~in_arm] < of_arm[..., in_arm].min(-1, keepdims=True))
        if share > 0.1 + 4 / in_arm.sum():
            warn(
                f"The arms overlap poorly: {share:.0%} of the other rows are less likely to have "
                f"{coding.name} {label!r} than any row that has it, so its effects extrapolate. "
                "See overlap(), and keep to rows that could be in every arm."
            )
            return


def warn_if_reversed(in_arms: np.ndarray, scores: np.ndarray) -> None:
    """Warn if an arm's rows were given a clearly lower propensity for it than the other rows."""
    products = (in_arms - in_arms.mean(1)[:, None]) * (scores - np.median(scores, 1)[:, None])
    if np.any(products.sum(1) < -4 * np.linalg.norm(products, axis=1)):
        warn(
            "The propensity is lower for the rows that are in an arm than for those that are not, "
            "so it may be that of another arm. For two arms, give that of the treated one."
        )


def of_doses(doses: np.ndarray, expected: np.ndarray) -> pd.DataFrame:
    """The doses in each stratum of the expected dose."""
    strata = pd.DataFrame({"dose": doses, "expected": expected}).groupby(_strata(expected))
    spans = strata["dose"].quantile(_QUANTILES).unstack().set_axis(_SPANS, axis=1)
    summary = strata["expected"].agg(rows="size", expected="mean").join(spans)
    return summary.reset_index(drop=True).rename_axis("stratum")


def warn_of_doses(doses: np.ndarray, coding: DoseCoding, expected: np.ndarray) -> None:
    """Warn of those doses that, for many rows, lie beyond all that their stratum received."""
    strata = of_doses(coding.values, expected)
    low, high, rows = (strata[name].to_numpy() for name in ("min", "max", "rows"))
    shares = ((doses[:, None] < low) | (doses[:, None] > high)) @ rows / rows.sum()
    if (is_outside := shares > MOST_OUTSIDE).any():
        shown = listing([float(f"{dose:.4g}") for dose in doses[is_outside]])
        warn(
            f"A {coding.name} of {shown} lies outside what "
            f"comparable rows received, for up to {shares.max():.0%} of the rows, so its effect "
            "extrapolates. See overlap(), and keep to doses that every stratum had."
        )


def _strata(expected: np.ndarray) -> np.ndarray:
    count = np.clip(len(expected) // ROWS_PER_STRATUM, 1, MOST_STRATA)
    return np.searchsorted(np.quantile(expected, np.arange(1, count) / count), expected)
