"""Checks of a model whose distribution for each row is known in each draw.

Given one draw, the rows' residuals are independent and of a known law if the model is right
(Johnson, "Bayesian model assessment using pivotal quantities"). So each draw gives a classical
test, with nothing simulated. A check reports the medians over a few draws.

Arrays are by (draw, row). `columns` has the predictors of those rows, as numbers.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from bayesnp.summaries.fit_checks import Check

NUM_DRAWS = 12

_MOST_PARTS, _LEAST_ROWS = 5, 10
_NORMAL_MEAN_SIZE = (2 / np.pi) ** 0.5
_TAILS_ERROR = 0.266
"""√n times the standard error of the tails' weight in n normal residuals."""


def _cut(columns: Any) -> np.ndarray:
    """Each row's part by each column: its value if there are few, or else its fifth."""
    frame = pd.DataFrame(columns)
    count = int(np.clip(len(frame) // (2 * _LEAST_ROWS), 2, _MOST_PARTS))
    dense = frame.rank(method="dense").to_numpy(int) - 1
    fifths = (count * (frame.rank().to_numpy() - 0.5) / len(frame)).astype(int)
    return np.where(dense.max(0) < _MOST_PARTS, dense, fifths)


class Parts:
    """The rows, cut into parts by each of some columns. `codes` are by (row, column)."""

    def __init__(self, codes: np.ndarray) -> None:
        self.codes = codes

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sums of `values`, by (draw, column, part)."""
        return (values @ self._members).reshape(len(values), -1, _MOST_PARTS)

    @cached_property
    def sizes(self) -> np.ndarray:
        return self.sums(np.ones((1, len(self.codes))))[0]

    def p_values(self, squares: np.ndarray, spent: int = 0) -> np.ndarray:
        """Each column's χ² test of its parts' squared scores, with Bonferroni's correction."""
        df = (np.count_nonzero(self.sizes, axis=1) - spent).clip(1)
        return (len(df) * special.chdtrc(df, np.median(squares.sum(-1), axis=0))).clip(max=1)

    @cached_property
    def _members(self) -> sparse.csr_array:
        num_rows, count = self.codes.shape
        places = (self.codes + _MOST_PARTS * np.arange(count)).ravel()
        entries = np.ones(len(places)), places, count * np.arange(num_rows + 1)
        return sparse.csr_array(entries, shape=(num_rows, count * _MOST_PARTS))


def of_numbers(
    y: np.ndarray, center: np.ndarray, scale: Any, columns: pd.DataFrame, df: Any = None
) -> Iterator[Check]:
    """Check normal noise, or Student's with `df`."""

    def below(values: Any) -> np.ndarray:
        standard = (values - center) / scale
        return special.ndtr(standard) if df is None else special.stdtr(df, standard)

    scores = (y - center) / scale if df is None else normal_scores(below(y))
    yield from of_scores(scores, center, columns, is_robust=df is not None)
    yield ties(y, lambda low, high: np.mean(below(high) - below(low)))


def of_counts(
    y: np.ndarray,
    at_most: Callable[[np.ndarray], np.ndarray],
    mean: np.ndarray,
    columns: pd.DataFrame,
    rng: np.random.Generator,
) -> Iterator[Check]:
    """Check counts whose distribution function is `at_most`."""
    low = np.where(y > 0, at_most(np.maximum(y - 1, 0)), 0)
    yield from of_scores(normal_scores(low, at_most(y), rng), mean, columns)
    chances = at_most(0 * y)
    observed, expected = np.mean(y == 0), chances.mean()
    squares = _squared_score(np.sum((y == 0) - chances, 1), np.sum(chances * (1 - chances), 1))
    finding = f"{observed:.0%} of the counts are 0, where the model expects {expected:.0%}"
    p_value = special.chdtrc(1, np.median(squares))
    yield Check("zeros", observed, expected, p_value, abs(observed - expected) > 0.04, finding)


def of_classes(
    codes: np.ndarray, chances: np.ndarray, labels: Sequence[Any], columns: pd.DataFrame
) -> Iterator[Check]:
    """Check the calibration of `chances`, which are by (draw, class, row)."""
    first = int(len(labels) == 2)  # the other of two classes would repeat the check
    by_class = [
        _by_parts(
            "calibration", _calibration(codes == k, chances[:, k], label), chances[:, k], columns
        )
        for k, label in list(enumerate(labels))[first:]
    ]
    for checks in zip(*by_class, strict=True):
        worst = min(checks, key=lambda check: (check.passes, check.p_value))
        yield worst._replace(p_value=min(len(checks) * worst.p_value, 1))


def normal_scores(low: np.ndarray, high: Any = None, rng: Any = None) -> np.ndarray:
    """The quantile residuals of Dunn and Smyth, "Randomized quantile residuals".

    A discrete outcome has the probabilities `low` of less, and `high` of no more.
    """
    places = low if high is None else low + (high - low) * rng.random(np.shape(high))
    return special.ndtri(places.clip(1e-12, 1 - 1e-12))


def of_scores(
    scores: np.ndarray, fitted: np.ndarray, columns: pd.DataFrame, is_robust: bool = False
) -> Iterator[Check]:
    """Check residuals that should be independent standard normals.

    `is_robust` says that the fit does not follow outliers.
    """
    yield from _by_parts("mean", _mean(scores), fitted, columns)
    yield from _by_parts("spread", _spread(scores), fitted, columns)
    root_rows, sd = scores.shape[1] ** 0.5, np.sqrt(np.mean(scores**2, axis=1)).clip(1e-12)

    def check(name: str, values: np.ndarray, null: tuple, fine: tuple, finding: str) -> Check:
        """`null` has the statistic's mean and √n times its standard error."""
        observed = float(np.median(values))
        p_value = 2 * special.ndtr(-abs(observed - null[0]) * root_rows / null[1])
        matters = not fine[0] < observed < fine[1]
        return Check(name, observed, null[0], p_value, matters, finding.format(observed))

    finding = "The outcome spreads {:.2f} times as widely as the model expects"
    yield check("dispersion", sd, (1, 0.5**0.5), (0.8, 1.15), finding)
    # A flexible fit takes up most of an outlier, and a draw's own noise hides the rest. So heavy
    # tails are also looked for in the residuals' posterior means. Those have unequal variances even
    # if the model is right, so they count only if their tails are clearly heavy. After a robust
    # fit they never count: it shrinks only the small residuals, so even a right model looks heavy.
    of_means = _tail_weight(scores.mean(0))
    weight = of_means if of_means > 1.12 and not is_robust else _tail_weight(scores)
    finding = "The weight of the residuals' tails is {:.2f}, where the model expects 1"
    yield check("tails", weight, (1, _TAILS_ERROR), (0.88, 1.07), finding)
    # Kelley's skewness, which outliers do not move.
    low, middle, high = np.quantile(scores, [0.1, 0.5, 0.9], axis=1)
    skew = (high + low - 2 * middle) / (high - low).clip(1e-12)
    finding = "The residuals' quantiles have a skewness of {:.2f}, where the model expects 0"
    yield check("skew", skew, (0, 1.037), (-0.2, 0.2), finding)


def heavy_tails(scores: np.ndarray, of: str) -> Check:
    """Check the tails in a model that gives outliers parameters of their own.

    Those absorb the worst of them, so a smaller excess matters than in `of_scores`.
    """
    weight = float(np.median(_tail_weight(scores)))
    p_value = special.ndtr((1 - weight) * scores.shape[1] ** 0.5 / _TAILS_ERROR)
    finding = f"The noise of {of} has tails of weight {weight:.2f}, where the model expects 1"
    return Check("tails", weight, 1, p_value, weight > 1.03, finding)


def _tail_weight(scores: np.ndarray) -> np.ndarray:
    """The inverse of Geary's ratio, as a multiple of the normal's."""
    return np.sqrt(np.mean(scores**2, -1)) * _NORMAL_MEAN_SIZE / abs(scores).mean(-1).clip(1e-12)


def ties(y: np.ndarray, chance_between: Callable[[float, float], Any]) -> Check:
    """Compare the share of the commonest value with the chance of what would be rounded to it."""
    values, counts = np.unique(y, return_counts=True)
    value, observed = values[counts.argmax()], counts.max() / len(y)
    half = np.median(np.diff(values)) / 2 if len(values) > 1 else np.inf
    expected = float(chance_between(value - half, value + half))
    # Any value might have been the commonest, and one row has it in any case.
    p_value = len(values) * special.bdtrc(counts.max() - 2, len(y) - 1, min(expected, 1))
    finding = f"{observed:.0%} of the rows are {value:g}, where the model expects {expected:.0%}"
    return Check("ties", observed, expected, min(p_value, 1), observed - expected > 0.15, finding)


_Test = Callable[[Parts, Any], tuple[int, Check]]
"""Given the parts and some draws, the worst column and its check, with {} for the column's name."""


def _by_parts(name: str, test: _Test, fitted: np.ndarray, columns: pd.DataFrame) -> list[Check]:
    # Each draw is cut by its own fitted values. Their posterior mean would depend on the residuals.
    each = [test(Parts(codes[:, None]), [draw])[1] for draw, codes in enumerate(_cut(fitted.T).T)]
    check = sorted(each, key=lambda check: check.p_value)[len(each) // 2]
    found = [(f"{name} by fitted value", check, "the fitted value")]
    if columns.shape[1]:
        place, check = test(Parts(_cut(columns.to_numpy())), slice(None))
        found.append((f"{name} by column", check, repr(str(columns.columns[place]))))
    return [
        c._replace(name=name, finding=f"At some values of {by}, {c.finding}")
        for name, c, by in found
    ]


def _spread(scores: np.ndarray) -> _Test:
    """The test of Fligner and Killeen, which uses ranks, and so is not misled by heavy tails."""
    sizes = abs(scores)
    ranks = sizes.argsort(1).argsort(1)
    normal = special.ndtri(0.5 + (ranks + 1) / (2 * ranks.shape[1] + 2))
    normal = (normal - normal.mean()) / (normal.std() or 1)

    def test(parts: Parts, draws: Any) -> tuple[int, Check]:
        p_values = parts.p_values(parts.sums(normal[draws]) ** 2 / parts.sizes.clip(1), spent=1)
        place = int(p_values.argmin())
        large = np.flatnonzero(parts.sizes[place] >= _LEAST_ROWS)
        medians = [np.median(sizes[draws][:, parts.codes[:, place] == part]) for part in large]
        ratios = np.append(np.array(medians) / max(np.median(sizes[draws]), 1e-12), 1)
        # The most extreme of many ratios is partly chance, so each is given its standard error.
        errors = np.append(1.17 / np.sqrt(parts.sizes[place, large]), 0)
        logs = np.log(ratios.clip(1e-12))
        excess = np.maximum(logs - np.log(1.3), np.log(0.5) - logs) - errors
        is_wide = (excess > 0) & (ratios > 1)  # the graver fault, since intervals then miss
        ratio = ratios.max() if is_wide.any() else ratios[excess.argmax()]
        finding = f"the residuals spread {ratio:.2f} times as widely as over all rows"
        return place, Check("", ratio, 1, p_values[place], excess.max() > 0, finding)

    return test


def _mean(scores: np.ndarray) -> _Test:
    def test(parts: Parts, draws: Any) -> tuple[int, Check]:
        means = parts.sums(scores[draws]) / parts.sizes.clip(1)
        p_values = parts.p_values(means**2 * parts.sizes)
        place = int(p_values.argmin())
        errors = np.median(means[:, place], axis=0) * (parts.sizes[place] >= _LEAST_ROWS)
        error = errors[abs(errors).argmax()]
        finding = f"the fit is off by {abs(error):.2f} standard deviations of the noise"
        return place, Check("", error, 0, p_values[place], abs(error) > 0.3, finding)

    return test


def _calibration(happened: np.ndarray, chances: np.ndarray, label: Any) -> _Test:
    def test(parts: Parts, draws: Any) -> tuple[int, Check]:
        observed, expected = parts.sums(1.0 * happened[None]), parts.sums(chances[draws])
        variances = parts.sums(chances[draws] * (1 - chances[draws]))
        p_values = parts.p_values(_squared_score(observed - expected, variances))
        place = int(p_values.argmin())
        sizes = parts.sizes[place]
        shares = np.stack([observed[0, place], np.median(expected[:, place], 0)]) / sizes.clip(1)
        share, chance = shares[:, (abs(shares[0] - shares[1]) * (sizes >= _LEAST_ROWS)).argmax()]
        finding = f"{share:.0%} of the rows are {label!r}, where the model expects {chance:.0%}"
        return place, Check("", share, chance, p_values[place], abs(share - chance) > 0.08, finding)

    return test


def _squared_score(excess: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A count's squared z score. The halves keep it cautious where few are expected."""
    return (abs(excess) - 0.5).clip(0) ** 2 / (variance + 0.5)
