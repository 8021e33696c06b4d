"""The command line's options, from each model's settings and the signature of its `fit`."""

import argparse
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from bayesnp.cli import commands, tables
from bayesnp.cli.arguments import flag
from bayesnp.inputs import roles
from bayesnp.registry import MODELS
from bayesnp.version import __version__


def make_parser(words: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bayesnp",
        description="Fit Bayesian nonparametric models to tables in files.",
        epilog="Exit codes: 0 done, 1 failed, 2 bad input, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"bayesnp {__version__}")
    choices = parser.add_subparsers(required=True, metavar="COMMAND")

    for command, run in ("fit", commands.fit_model), ("cross-validate", commands.cross_validate):
        models = _command(choices, command, run).add_subparsers(required=True, metavar="MODEL")
        for name, entry in MODELS.items():
            model = models.add_parser(name, help=entry.summary, description=entry.summary)
            if words[:2] == [command, name]:
                _add_table(model)
                (_add_output if command == "fit" else _add_folds)(model)
                _add_fit_options(model, entry.resolve())

    predict = _command(choices, "predict", commands.predict)
    predict.add_argument("fit", help="a file written by `bayesnp fit`")
    _add_table(predict)
    predict.add_argument("--out", metavar="FILE", help="write here, not to standard output")
    predict.add_argument(
        "--prob",
        type=float,
        help="of the interval (default: 0.9, or 0.95 for an effect)",
    )
    predict.add_argument("--kind", help="what the interval is for: mean (default) or observation")
    predict.add_argument(
        "--offset", metavar="COLUMN", help="the column of offsets, if the fit had one"
    )
    predict.add_argument("--weights", metavar="COLUMN", help="the weights of new observations")
    predict.add_argument("--exposure", metavar="COLUMN", help="the exposures of new counts")
    predict.add_argument("--times", type=float, nargs="+", metavar="T", help="those of survival")
    predict.add_argument("--entry", metavar="COLUMN", help="the time from which each row holds")
    predict.add_argument("--subject", metavar="COLUMN", help="ties rows into paths of survival")

    summary = _command(choices, "summary", commands.summary)
    summary.add_argument("fit", help="a file written by `bayesnp fit`")
    summary.add_argument("--csv", action="store_true", help="print the table alone, as CSV")

    table = _command(choices, "table", tables.print_table)
    table.add_argument("fit", help="a file written by `bayesnp fit`")
    table.add_argument("name", nargs="?", help="such as effects or partition; none lists them")
    _add_table(table, "--data")
    for name, how in tables.OPTIONS.items():
        table.add_argument(flag(name), **how)
    for name, about in tables.COLUMNS.items():
        table.add_argument(flag(name), dest=name, metavar="COLUMN", help=f"{about}, in --data")

    extend = _command(choices, "extend", commands.extend)
    extend.add_argument("fit", help="a file written by `bayesnp fit`")
    extend.add_argument("num_samples", type=int, help="draws to add to each chain")
    extend.add_argument("--out", required=True, metavar="FILE", help="may be the same file")
    extend.add_argument("--checkpoint", metavar="FOLDER", help="keeps the run as it goes")
    extend.add_argument("--max-memory", type=float, metavar="GB", help="for chains and draws")
    _add_scheduler(extend)

    combine = _command(choices, "combine", commands.combine)
    combine.add_argument("fits", nargs="+", metavar="FIT", help="files written by `bayesnp fit`")
    combine.add_argument("--out", required=True, metavar="FILE", help="where to save the whole")

    check = _command(choices, "check-device", commands.check_device)
    check.add_argument("--seed", type=int, default=0, help="of the tests (default: 0)")
    check.add_argument("--num-rows", type=int, default=1000, help="to time BART (default: 1000)")
    check.add_argument(
        "--num-chains",
        type=int,
        help="to time (default: 256; on a CPU one for each core, or 16 with --all)",
    )
    check.add_argument(
        "--all", action="store_true", help="also compare every model with the CPU, and time it"
    )
    check.add_argument(
        "--models", nargs="+", choices=MODELS, metavar="MODEL", help="as --all, for these alone"
    )
    return parser


def _command(choices: Any, name: str, run: Callable[..., None]) -> argparse.ArgumentParser:
    parser = choices.add_parser(name, help=run.__doc__, description=run.__doc__)
    parser.set_defaults(run=run)
    return parser


def _add_scheduler(parser: Any) -> None:
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="run the chains on this Dask scheduler's workers"
    )


def _add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="FILE", help="where to save the fit")


def _add_folds(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--folds", type=int, default=5, help="their number (default: 5)")
    parser.add_argument("--keep-together", metavar="COLUMN", help="labels whose rows share a fold")
    parser.add_argument("--prob", type=float, default=0.9, help="of the intervals (default: 0.9)")


def _add_table(parser: argparse.ArgumentParser, name: str = "data") -> None:
    parser.add_argument(name, help="a CSV, TSV, Parquet, Excel, SPSS, Stata or SAS file")
    parser.add_argument("--sheet", metavar="NAME", help="the sheet, if a workbook has several")
    parser.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="decimal mark, if it is ambiguous"
    )
    parser.add_argument("--encoding", metavar="NAME", help="such as cp1251 or gbk, if not UTF-8")
    parser.add_argument(
        "--date-order", choices=["dmy", "mdy", "ymd"], help="of dates such as 01/02/2024"
    )
    parser.add_argument(
        "--value-codes", action="store_true", help="keep numbers that have value labels as numbers"
    )


def _add_fit_options(parser: argparse.ArgumentParser, estimator: Any) -> None:
    from bayesnp.driver.chains import LENGTHS, Run

    parser.set_defaults(estimator=estimator)
    for name, role in commands.roles_of(estimator).items():
        about = "the outcome" if name == "y" else f"the {name}"
        several = role in roles.OF_SEVERAL_COLUMNS
        parser.add_argument(
            flag(name),
            dest=name,
            required=name in roles.required(estimator.fit),
            nargs="+" if several else None,
            metavar="COLUMN",
            help=(
                "columns whose coefficients vary by group"
                if name == "slopes"
                else f"columns to {name}"
            )
            if role is roles.ColumnNames
            else f"column{'s' * several} of {about.replace('_', ' ')}",
        )
    for name in commands.switches_of(estimator):
        about = f"as {name}=True in {estimator.__name__}.fit"
        parser.add_argument(flag(name), action="store_true", help=about)
    for name in commands.labels_of(estimator):
        about = f"as {name}= in {estimator.__name__}.fit"
        parser.add_argument(flag(name), metavar="LABEL", help=about)
    for option, about in [("--drop", "columns to leave out"), ("--text", "columns of categories")]:
        parser.add_argument(
            option, nargs="+", action="extend", default=[], metavar="COLUMN", help=about
        )
    for title, settings in [("model", estimator), ("sampling", Run)]:
        group = parser.add_argument_group(title)
        for spec in fields(settings):
            if spec.name == "executor":
                _add_scheduler(group)
                continue
            parse = spec.metadata["kind"].parse
            default = estimator._runner_type.run_defaults.get(spec.name, spec.default)
            shown = ",".join(map(str, default)) if isinstance(default, tuple) else default
            about = spec.metadata["about"] + ("" if shown is None else f" (default: {shown})")
            how: Any = {"type": parse} if parse else {"action": argparse.BooleanOptionalAction}
            default = None if settings is Run and spec.name in LENGTHS else default
            group.add_argument(flag(spec.name), default=default, help=about, **how)
