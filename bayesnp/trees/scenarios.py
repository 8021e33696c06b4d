"""The scenarios of a contrast, for the tree models, whose training rows are kept as bins."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesnp.core.contrasts import Chunks, ContrastResult, Scenarios, read_values, ways_to_divide
from bayesnp.inputs.range_checks import warn_of_far_columns
from bayesnp.inputs.subgroups import Subgroups
from bayesnp.inputs.tables import Table, as_table, optional_numbers
from bayesnp.trees import subgroups
from bayesnp.trees.data import Rows
from bayesnp.trees.explain import ExplainedResult
from bayesnp.trees.result import E


class PredictingResult(ExplainedResult[E], ContrastResult[E, Any]):
    """A tree model whose `_mean_draws` are of the outcome itself."""

    def _scenarios(
        self, column: Any, values: Any, X: Any, *, offset: Any = None, group: Any = None
    ) -> Scenarios:
        rows = (
            self._own_rows(offset, group) if X is None else self._new_rows(X, offset, None, group)
        )
        return self._varied(column, values, X, rows, self._mean_draws, self._mean_name, self._axes)

    @property
    def _averaged_rows(self) -> Any:
        """The positions of the training rows over which a contrast averages."""
        return slice(None)

    def _own_rows(self, offset: Any, group: Any) -> Rows:
        """The training rows, with another offset or group if one is given."""
        rows = self._training.rows.take(self._averaged_rows)
        table = Table.of_labels(rows.labels)
        self._refuse_unknown(offset, group)
        if offset is not None:
            rows = rows._replace(offset=optional_numbers(offset, "offset", table))
        if group is not None:
            rows = rows._replace(groups=self._training.grouping.codes_of(group, table))
        return rows

    def _varied(
        self,
        column: Any,
        values: Any,
        X: Any,
        rows: Rows,
        draws_at: Callable[[Rows], np.ndarray],
        name: str,
        axes: Sequence[pd.Index],
    ) -> Scenarios:
        predictors, grouping = self._predictors, self._training.grouping
        coding = predictors.encoder.columns[predictors.encoder.place_of(column)]
        index = read_values(coding, values)
        place, _, bins = predictors.grid(coding.name, index)
        seen = predictors.binner.seen(predictors.encoder)[[place]]
        for number in coding.encode(index.to_series()):
            warn_of_far_columns([coding.name], seen.T, np.array([[number]]), least_rows=1)

        def means(k: int) -> Chunks:
            numbered = rows._replace(labels=np.arange(len(rows.labels)))
            for chunk in numbered.chunks(self._chunk_size):
                yield chunk.labels, draws_at(self._set(chunk, [place], bins[[k]], [index[k]]))

        if X is None:
            return Scenarios(Table.of_labels(rows.labels), index, means, name, self._ways, axes)
        table = as_table(X)
        by = ways_to_divide(predictors.encoder.match(table), grouping.names if grouping else ())
        return Scenarios(table, index, means, name, by, axes)

    @property
    def _ways(self) -> dict[str, Callable[[], Subgroups]]:
        """The ways to divide the training rows: by a predictor, or by a column of groups."""
        predictors, grouping = self._predictors, self._training.grouping

        def among_averaged(divide: Callable[[], Subgroups]) -> Subgroups:
            codes, labels = divide()
            used, places = np.unique(codes[self._averaged_rows], return_inverse=True)
            return Subgroups(places, labels[used])

        names = enumerate(predictors.encoder.names)
        ways = {name: partial(subgroups.of_predictor, k, predictors) for k, name in names}
        for factor in grouping.factors if grouping else ():
            ways[factor.name] = partial(Subgroups, factor.codes, factor.index)
        return {name: partial(among_averaged, divide) for name, divide in ways.items()}
