"""The table of posterior predictive checks, and the warning of a misfit.

docs/checking.md defines each check, and says how large a misfit must be to matter.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import pandas as pd

from bayesnp.errors import warn

LEVEL = 0.005
"""The p-value below which chance does not explain a discrepancy. A fit has up to seven checks."""

MOST_ROWS = 3000
"""A longer table is checked at a sample of its rows, which shows any misfit that matters."""


class Check(NamedTuple):
    """A statistic of the data, beside its value under the model.

    `matters` says whether the discrepancy is large, and `finding` describes it in words.
    """

    name: str
    observed: float
    expected: float
    p_value: float
    matters: bool
    finding: str

    @property
    def passes(self) -> bool:
        return not (self.matters and self.p_value < LEVEL)


Cures = Mapping[str, str | tuple[str, str]]
"""The checks that suit a model, in the order of their priority, each with advice for a failure.

A pair has the advice for a statistic that is too low, and then for one that is too high.
"""


def table(checks: Iterable[Check], cures: Cures) -> pd.DataFrame:
    """The checks that `cures` names, in that order."""
    chosen = sorted((c for c in checks if c.name in cures), key=lambda c: list(cures).index(c.name))
    rows = [(*check[:4], check.passes, _advice(check, cures[check.name])) for check in chosen]
    columns = ["check", "observed", "expected", "p_value", "passes", "advice"]
    return pd.DataFrame(rows, columns=columns).astype({"passes": bool}).set_index("check")


def _advice(check: Check, cure: str | tuple[str, str]) -> str:
    cure = cure if isinstance(cure, str) else cure[int(check.observed > check.expected)]
    return "" if check.passes else f"{check.finding}. {cure}"


def warn_of_misfit(checks: pd.DataFrame) -> None:
    """Warn of the first failure alone, since one misfit often fails the later checks too."""
    for advice in checks["advice"][~checks["passes"]].head(1):
        warn(
            f"The model does not fit the data, so its intervals may be wrong. {advice} "
            "fit.check_fit() shows every check."
        )
