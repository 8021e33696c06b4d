"""The command line. A model's options come from its settings and the signature of its `fit`.

JAX and pandas are imported only once a command needs them, so that help is quick.
"""

import argparse
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from pathlib import Path
from typing import Any

import bayesnp
from bayesnp.errors import BayesnpWarning, InputError, listing
from bayesnp.registry import MODELS

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        args = _parser(words).parse_args(words)
        with warnings.catch_warnings():
            warnings.simplefilter("default", BayesnpWarning)
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            args.run(args)
    except (InputError, FileNotFoundError, IsADirectoryError) as error:
        _tell("error", error)
        return BAD_INPUT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (OSError, FloatingPointError, MemoryError) as error:
        _tell("error", error)
        return FAILED
    except KeyboardInterrupt:
        _tell("error", "interrupted")
        return INTERRUPTED
    return 0


def run() -> None:
    """The program. After Ctrl-C it does not wait for threads that are still compiling."""
    if (code := main()) == INTERRUPTED:
        sys.stderr.flush()
        os._exit(code)
    sys.exit(code)


def _tell(kind: str, message: object) -> None:
    if isinstance(message, OSError) and message.filename:
        message = f"{message.filename}: {message.strerror}. Check the path."
    print(f"bayesnp: {kind}: {message}", file=sys.stderr)


def _parser(words: list[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bayesnp",
        description="Fit Bayesian nonparametric models to tables in files.",
        epilog="Exit codes: 0 done, 1 failed, 2 bad input, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"bayesnp {bayesnp.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    models = _command(commands, "fit", _fit).add_subparsers(required=True, metavar="MODEL")
    for name, entry in MODELS.items():
        model = models.add_parser(name, help=entry.summary, description=entry.summary)
        if words[:2] == ["fit", name]:
            _add_fit_options(model, entry.resolve())

    predict = _command(commands, "predict", _predict)
    predict.add_argument("fit", help="a file written by `bayesnp fit`")
    _add_table(predict)
    predict.add_argument("--out", metavar="FILE", help="write here, not to standard output")
    predict.add_argument("--prob", type=float, help="probability of the interval (default: 0.9)")
    predict.add_argument("--kind", help="what the interval is for: mean (default) or observation")
    predict.add_argument(
        "--offset", metavar="COLUMN", help="the column of offsets, if the fit had one"
    )
    predict.add_argument("--weights", metavar="COLUMN", help="the weights of new observations")

    summary = _command(commands, "summary", _summary)
    summary.add_argument("fit", help="a file written by `bayesnp fit`")
    summary.add_argument("--csv", action="store_true", help="print the table alone, as CSV")

    table = _command(commands, "table", _table)
    table.add_argument("fit", help="a file written by `bayesnp fit`")
    table.add_argument("name", nargs="?", help="such as effects or partition; none lists them")
    table.add_argument("--prob", type=float, help="probability of the intervals")
    table.add_argument("--probs", type=float, nargs="+", metavar="P", help="the quantiles")
    table.add_argument("--factor", help="the factor of a co-clustering")

    extend = _command(commands, "extend", _extend)
    extend.add_argument("fit", help="a file written by `bayesnp fit`")
    extend.add_argument("num_samples", type=int, help="draws to add to each chain")
    extend.add_argument("--out", required=True, metavar="FILE", help="may be the same file")
    extend.add_argument("--checkpoint", metavar="FOLDER", help="keeps the run as it goes")
    extend.add_argument("--max-memory", type=float, metavar="GB", help="for chains and draws")
    _add_scheduler(extend)

    combine = _command(commands, "combine", _combine)
    combine.add_argument("fits", nargs="+", metavar="FIT", help="files written by `bayesnp fit`")
    combine.add_argument("--out", required=True, metavar="FILE", help="where to save the whole")
    return parser


def _command(commands: Any, name: str, run: Callable[..., None]) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=run.__doc__, description=run.__doc__)
    parser.set_defaults(run=run)
    return parser


def _add_scheduler(parser: Any) -> None:
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="run the chains on this Dask scheduler's workers"
    )


def _add_table(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", help="a CSV, TSV, Parquet or Excel file with column names")
    parser.add_argument("--sheet", metavar="NAME", help="the sheet, if a workbook has several")
    parser.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="decimal mark, if it is ambiguous"
    )


def _add_fit_options(parser: argparse.ArgumentParser, estimator: Any) -> None:
    from bayesnp.chains import Run

    parser.set_defaults(estimator=estimator)
    _add_table(parser)
    parser.add_argument("--out", required=True, metavar="FILE", help="where to save the fit")
    for name, required in _roles(estimator).items():
        flag, about = ("target", "the outcome") if name == "y" else (name, f"the {name}")
        several = name in estimator._table_roles
        parser.add_argument(
            _flag(flag),
            dest=name,
            required=required,
            nargs="+" if several else None,
            metavar="COLUMN",
            help=f"column{'s' * several} of {about.replace('_', ' ')}",
        )
    for flag, about in [("--drop", "columns to leave out"), ("--text", "columns of categories")]:
        parser.add_argument(
            flag, nargs="+", action="extend", default=[], metavar="COLUMN", help=about
        )
    for title, settings in [("model", estimator), ("sampling", Run)]:
        group = parser.add_argument_group(title)
        for spec in fields(settings):
            if spec.name == "executor":
                _add_scheduler(group)
                continue
            parse = spec.metadata["kind"].parse
            default = estimator._run_defaults.get(spec.name, spec.default)
            shown = ",".join(map(str, default)) if isinstance(default, tuple) else default
            about = spec.metadata["about"] + ("" if shown is None else f" (default: {shown})")
            how: Any = {"type": parse} if parse else {"action": argparse.BooleanOptionalAction}
            group.add_argument(_flag(spec.name), default=default, help=about, **how)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _roles(estimator: Any) -> dict[str, bool]:
    """The arguments of `fit` that are columns of the table, and whether each is required."""
    from bayesnp.estimator import RunOptions

    _, _, *others = inspect.signature(estimator.fit).parameters.values()
    return {
        p.name: p.default is p.empty for p in others if p.name not in RunOptions.__annotations__
    }


def _fit(args: argparse.Namespace) -> None:
    """Fit a model to a table, and save it."""
    from bayesnp import table_files
    from bayesnp.chains import Run

    def values(settings: Any) -> dict[str, Any]:
        return {spec.name: getattr(args, spec.name, None) for spec in fields(settings)}

    estimator = args.estimator(**values(args.estimator))
    _check_output(args.out, args.data, args.checkpoint)
    table = table_files.read(args.data, args.text, args.decimal, args.sheet)
    roles = {role: name for role in _roles(args.estimator) if (name := getattr(args, role))}
    taken = [name for own in roles.values() for name in ([own] if isinstance(own, str) else own)]
    _check_columns(args.data, table, [*taken, *args.drop, *args.text])
    X = table.drop(columns=[*taken, *args.drop])
    _keep_compiled_code()
    with _client(args.scheduler) as executor:
        columns = {role: table[name] for role, name in roles.items()}
        fit = estimator.fit(X, **columns, **values(Run) | {"executor": executor})
    fit.save(args.out)
    print(_report(fit))


def _predict(args: argparse.Namespace) -> None:
    """Predict each row of a table from a saved fit, as CSV."""
    from bayesnp import csv_files, storage, table_files

    if args.out:
        _check_output(args.out, args.data, args.fit)
    fit = bayesnp.load(args.fit)
    model = type(fit.estimator).__name__
    if not hasattr(fit, "_prediction_table"):
        raise InputError(f"{model} predicts no rows. Use `bayesnp table {args.fit}`.")
    table = table_files.read(args.data, fit._text_columns, args.decimal, args.sheet)
    given = _options(args, ("prob", "kind", "offset", "weights"), fit._prediction_table, model)
    for role in given.keys() & {"offset", "weights"}:
        _check_columns(args.data, table, [given[role]])
        given[role] = table[given[role]]
    _keep_compiled_code()
    text = csv_files.to_text(fit._prediction_table(table, **given))
    if args.out:
        storage.write_atomically(args.out, text.encode())
    else:
        sys.stdout.write(text)


def _summary(args: argparse.Namespace) -> None:
    """Print the posterior summary and the diagnostics of a saved fit."""
    from bayesnp import csv_files

    fit = bayesnp.load(args.fit)
    fit._warn()
    print(csv_files.to_text(fit.summary(), index=True).rstrip() if args.csv else _report(fit))


def _table(args: argparse.Namespace) -> None:
    """Print one of a saved fit's tables, as CSV."""
    from bayesnp import csv_files

    fit = bayesnp.load(args.fit)
    if args.name is None:
        print(*fit._tables, sep="\n")
        return
    if (name := args.name.replace("-", "_")) not in fit._tables:
        raise InputError(f"This fit has no table {name!r}. Choose from {listing(fit._tables, 20)}.")
    _keep_compiled_code()
    method = getattr(fit, name)
    found = method(**_options(args, ("prob", "probs", "factor"), method, name))
    for convert in "to_dataframe", "to_frame":
        found = getattr(found, convert)() if hasattr(type(found), convert) else found
    sys.stdout.write(csv_files.to_text(found.reset_index()))


def _extend(args: argparse.Namespace) -> None:
    """Add draws to a saved fit, and save it."""
    _check_output(args.out, args.checkpoint)
    _keep_compiled_code()
    fit, where = bayesnp.load(args.fit), {k: vars(args)[k] for k in ("checkpoint", "max_memory")}
    with _client(args.scheduler) as executor:
        fit = fit.extend(args.num_samples, executor=executor, **where)
    fit.save(args.out)
    print(_report(fit))


def _combine(args: argparse.Namespace) -> None:
    """Join saved fits of different chains, and save the whole."""
    _check_output(args.out, *args.fits)
    fit = bayesnp.combine(args.fits)
    fit.save(args.out)
    print(_report(fit))


def _client(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install the extra: bayesnp[dask].") from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}. Check the address.") from error


def _options(
    args: argparse.Namespace, names: Sequence[str], method: Callable[..., Any], user: str
) -> dict[str, Any]:
    """The options that were given, all of which `method` must take."""
    given = {name: value for name in names if (value := getattr(args, name)) is not None}
    wanted = inspect.signature(method).parameters
    if unused := given.keys() - wanted.keys():
        raise InputError(f"{user} has no use for {_flag(min(unused))}. Drop it.")
    for name in wanted.keys() & set(names) - given.keys():
        if wanted[name].default is inspect.Parameter.empty:
            raise InputError(f"{user} needs {_flag(name)}. Add it.")
    return given


def _report(fit: Any) -> str:
    return f"{fit!r}\n{fit.summary().to_string(float_format='{:.4g}'.format)}"


def _check_output(out: str, *inputs: str | None) -> None:
    """Fail now, and not after an hour of sampling."""
    from bayesnp import storage

    if storage.check_writable(out) in [Path(path).resolve() for path in inputs if path]:
        raise InputError(f"--out {out} would overwrite an input. Give another name.")


def _check_columns(path: str, table: Any, names: Collection[str]) -> None:
    if missing := [name for name in names if name not in table.columns]:
        raise InputError(
            f"{path} has no column {listing(missing)}. Choose from {listing(table.columns, 20)}."
        )


def _keep_compiled_code() -> None:
    """Turn on JAX's disk cache. This process is the command's own, so its settings are too."""
    import jax
    import platformdirs

    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", platformdirs.user_cache_dir("bayesnp"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
