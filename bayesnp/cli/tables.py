"""`bayesnp table`, which calls a method of a saved fit with the options that are given."""

import argparse
import inspect
import sys
from typing import Any

from bayesnp.cli.arguments import check_columns, flag, given_options, load_fit, read_table, untitled
from bayesnp.errors import InputError, listing

_NUMBERS: dict[str, Any] = {"type": float, "nargs": "+"}

OPTIONS: dict[str, dict[str, Any]] = {
    "prob": {"type": float, "help": "probability of the intervals"},
    "band": {"help": "equal, or hdi for the shortest intervals"},
    "probs": _NUMBERS | {"metavar": "P", "help": "the quantiles"},
    "kind": {"help": "of importance, effect, contrast, interval or imputation"},
    "column": {"action": "append", "help": "the column to vary or divide by; twice for a pair"},
    "values": {"nargs": "+", "metavar": "VALUE", "help": "those that a contrast compares"},
    "by": {"nargs": "+", "metavar": "COLUMN", "help": "the subgroups of a contrast"},
    "grid": {"nargs": "+", "action": "append", "help": "values of a curve; twice for a pair"},
    "times": _NUMBERS | {"metavar": "T", "help": "those of survival"},
    "horizon": {"type": float, "help": "of a restricted mean survival time"},
    "cause": {"help": "one of the competing causes"},
    "factor": {"help": "the factor of a co-clustering"},
    "transform": {"help": "exp or expm1, which turns the outcome back for a risk ratio"},
    "among": {"help": "the rows of an average effect: all, treated or control"},
    "slope": {"help": "the random slope of the groups' effects"},
    "arm": {"help": "the arm or dose that is compared with the control"},
    "average": {"action": "store_const", "const": True, "help": "of the potential outcomes"},
    "doses": _NUMBERS | {"metavar": "D", "help": "those of a dose-response curve"},
    "loss": {"help": "that of a partition: vi or binder"},
    "outcome": {"help": "the binary outcome of a league table's rates"},
    "k": {"type": int, "help": "the number of groups at the top"},
    "threshold": {"help": "of the selection of variables: largest or own"},
    "level": {"type": float, "help": "the quantile of the shuffles that a variable must pass"},
    "num_shuffles": {"type": int, "help": "for the selection of variables"},
    "num_rows": {"type": int, "help": "the number of rows to sample"},
    "seed": {"type": int, "help": "of any random draws"},
}
"""The arguments of methods that are options, with how argparse reads each."""

COLUMNS = {
    "y": "the outcome",
    "offset": "the offsets",
    "exposure": "the exposures",
    "entry": "the times from which rows hold",
    "subject": "the labels that tie rows into paths",
    "propensity": "the probabilities of treatment",
}
"""The arguments that are columns of the new rows."""


def print_table(args: argparse.Namespace) -> None:
    """Print one of a saved fit's tables, as CSV."""
    from bayesnp.core.tables import table_names
    from bayesnp.inputs import csv_files

    names = table_names(fit := load_fit(args.fit))
    if args.name is None:
        print(*names, sep="\n")
        return
    if (name := args.name.replace("-", "_")) not in names:
        raise InputError(f"This fit has no table {name!r}. Choose from {listing(names, 30)}.")
    table = untitled(getattr(fit, name)(**_arguments(args, fit, name)))
    for convert in "to_dataframe", "to_frame":
        table = getattr(table, convert)() if hasattr(type(table), convert) else table
    if table.columns.nlevels > 1:
        table.columns = [" ".join(map(str, parts)).strip() for parts in table.columns]
    sys.stdout.write(csv_files.to_text(table.reset_index(allow_duplicates=True)))


def _arguments(args: argparse.Namespace, fit: Any, name: str) -> dict[str, Any]:
    wanted = dict(inspect.signature(getattr(fit, name)).parameters)
    if name == "contrast":  # whose further keywords depend on the model
        wanted = {**inspect.signature(fit._scenarios).parameters, **wanted}
    rows = next((k for k in ("X", "Z") if k in wanted), None)
    wanted |= {"data": wanted[rows]} if rows else {}
    given = given_options(args, ["data", *OPTIONS, *COLUMNS], wanted, name)
    for repeated in given.keys() & {"column", "grid"}:
        if len(given[repeated]) == 1:
            (given[repeated],) = given[repeated]
        elif name != "partial_dependence":
            raise InputError(f"{name} takes one {flag(repeated)}. Drop the others.")
    if "grid" in given and name != "partial_dependence":
        given["grid"] = _numbers(given["grid"])
    columns = {role: given[role] for role in COLUMNS if role in given}
    if given.pop("data", None) is None:
        if columns:
            raise InputError(f"{flag(min(columns))} names a column of the new rows. Add --data.")
        return given
    table = read_table(args, getattr(fit, "_text_columns", ()), [args.subject] * bool(args.subject))
    check_columns(args.data, table, columns.values())
    return given | {str(rows): table} | {role: table[column] for role, column in columns.items()}


def _numbers(words: list[str]) -> list[float]:
    try:
        return list(map(float, words))
    except ValueError:
        raise InputError(f"--grid is {listing(words)}. Give numbers.") from None
