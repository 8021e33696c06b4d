"""What the commands do. JAX and pandas are imported only once one runs, so that help is quick."""

import argparse
import inspect
import sys
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from bayesnp import registry
from bayesnp.errors import InputError, listing


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def switches_of(estimator: Any) -> list[str]:
    """The arguments of `fit` that are true or false, apart from the keywords of the run."""
    from bayesnp.core.run_options import RunOptions

    parameters = inspect.signature(estimator.fit).parameters.values()
    return [
        p.name
        for p in parameters
        if p.annotation is bool and p.name not in RunOptions.__annotations__
    ]


def labels_of(estimator: Any) -> list[str]:
    """The arguments of `fit` that are one label."""
    from bayesnp.inputs.labels import Label

    parameters = inspect.signature(estimator.fit).parameters.values()
    return [p.name for p in parameters if p.annotation == Label | None]


def roles_of(estimator: Any) -> dict[str, Any]:
    """The roles of the arguments of `fit` whose columns an option names. The table is the rest."""
    from bayesnp.inputs import roles

    declared = roles.declared(estimator.fit)
    return {k: role for k, role in declared.items() if k == "y" or k != next(iter(declared))}


def fit_model(args: argparse.Namespace) -> None:
    """Fit a model to a table, and save it."""
    from bayesnp.driver.chains import Run
    from bayesnp.inputs.roles import OF_LABELS, ColumnNames

    def values(settings: Any) -> dict[str, Any]:
        return {spec.name: getattr(args, spec.name, None) for spec in fields(settings)}

    estimator = args.estimator(**values(args.estimator))
    _check_output(args.out, args.data, args.checkpoint)
    roles = roles_of(args.estimator)
    chosen = {argument: names for argument in roles if (names := getattr(args, argument))}
    named = {k: chosen.pop(k) for k in list(chosen) if roles[k] is ColumnNames}
    listed = {k: [names] if isinstance(names, str) else names for k, names in chosen.items()}
    taken = [name for names in listed.values() for name in names]
    labels = [name for k, names in listed.items() if roles[k] in OF_LABELS for name in names]
    table = _read(args, args.text, labels)
    _check_columns(args.data, table, [*taken, *args.drop, *args.text])
    X = table.drop(columns=[*taken, *args.drop])
    with _client(args.scheduler) as executor:
        columns = {argument: table[names] for argument, names in chosen.items()}
        given = {name: value for name, value in values(Run).items() if value is not None}
        given |= {
            name: getattr(args, name) for name in switches_of(estimator) + labels_of(estimator)
        }
        first = next(iter(inspect.signature(estimator.fit).parameters))
        fit = estimator.fit(**{first: X} | columns | named, **given | {"executor": executor})
    fit.save(args.out)
    print(_report(fit))


def predict(args: argparse.Namespace) -> None:
    """Predict each row of a table from a saved fit, as CSV."""
    from bayesnp.inputs import csv_files
    from bayesnp.saving import atomic
    from bayesnp.summaries.prediction_tables import prediction_table

    if args.out:
        _check_output(args.out, args.data, args.fit)
    fit = _load(args.fit)
    model = type(fit.estimator).__name__
    if not hasattr(fit, "_prediction_table") and not hasattr(fit, "predict_interval"):
        raise InputError(f"{model} predicts no rows. Use `bayesnp table {args.fit}`.")
    predicted = getattr(fit, "_prediction_table", partial(prediction_table, fit))
    table = _read(args, getattr(fit, "_text_columns", ()), [args.subject] if args.subject else [])
    roles = "offset", "weights", "exposure", "entry", "subject"
    given = _options(args, ("prob", "kind", "times", *roles), predicted, model)
    for role in given.keys() & set(roles):
        _check_columns(args.data, table, [given[role]])
        given[role] = table[given[role]]
    text = csv_files.to_text(_untitled(predicted(table, **given)))
    if args.out:
        atomic.write_atomically(args.out, text.encode())
    else:
        sys.stdout.write(text)


def summary(args: argparse.Namespace) -> None:
    """Print the posterior summary and the diagnostics of a saved fit."""
    from bayesnp.inputs import csv_files

    fit = _load(args.fit)
    fit._warn()
    print(
        csv_files.to_text(_untitled(fit.summary()), index=True).rstrip()
        if args.csv
        else _report(fit)
    )


def print_table(args: argparse.Namespace) -> None:
    """Print one of a saved fit's tables, as CSV."""
    from bayesnp.core.tables import table_names
    from bayesnp.inputs import csv_files

    names = table_names(fit := _load(args.fit))
    if args.name is None:
        print(*names, sep="\n")
        return
    if (name := args.name.replace("-", "_")) not in names:
        raise InputError(f"This fit has no table {name!r}. Choose from {listing(names, 20)}.")
    method = getattr(fit, name)
    table = method(**_options(args, ("prob", "probs", "factor", "column", "among"), method, name))
    table = _untitled(table)
    for convert in "to_dataframe", "to_frame":
        table = getattr(table, convert)() if hasattr(type(table), convert) else table
    sys.stdout.write(csv_files.to_text(table.reset_index()))


def extend(args: argparse.Namespace) -> None:
    """Add draws to a saved fit, and save it."""
    _check_output(args.out, args.checkpoint)
    fit = _load(args.fit)
    where = {k: vars(args)[k] for k in ("checkpoint", "max_memory")}
    with _client(args.scheduler) as executor:
        fit = fit.extend(args.num_samples, executor=executor, **where)
    fit.save(args.out)
    print(_report(fit))


def combine(args: argparse.Namespace) -> None:
    """Join saved fits of different chains, and save the whole."""
    _check_output(args.out, *args.fits)
    fit = registry.combine(args.fits)
    fit.save(args.out)
    print(_report(fit))


def check_device(args: argparse.Namespace) -> None:
    """Test and time the samplers on this machine's GPU or CPU, and print a report."""
    from bayesnp.cli import device_report

    device_report.report(
        args.seed, args.num_rows, args.num_chains, args.models or [*registry.MODELS] * args.all
    )


def _untitled(table: Any) -> Any:
    """Print the title of a table of effects to standard error, since CSV has no place for it."""
    if not (about := getattr(table, "attrs", {}).get("contrast")):
        return table
    print(f"bayesnp: {about}", file=sys.stderr)
    is_title = hasattr(table, "axes") and table.axes[-1].name == about
    return table.rename_axis(None, axis=table.ndim - 1) if is_title else table


def _read(args: argparse.Namespace, text: Collection[str], labels: Collection[str] = ()) -> Any:
    from bayesnp.inputs import table_files

    options = args.decimal, args.sheet, args.encoding, args.date_order, args.value_codes
    return table_files.read(args.data, text, *options, labels)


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
        raise InputError(f"{user} has no use for {flag(min(unused))}. Drop it.")
    for name in wanted.keys() & set(names) - given.keys():
        if wanted[name].default is inspect.Parameter.empty:
            raise InputError(f"{user} needs {flag(name)}. Add it.")
    return given


def _report(fit: Any) -> str:
    return f"{fit!r}\n{fit.summary().to_string(float_format='{:.4g}'.format)}"


def _check_output(out: str, *inputs: str | None) -> None:
    """Fail now, and not after an hour of sampling."""
    from bayesnp.saving import atomic

    if atomic.check_writable(out) in [Path(path).resolve() for path in inputs if path]:
        raise InputError(f"--out {out} would overwrite an input. Give another name.")


def _check_columns(path: str, table: Any, names: Collection[str]) -> None:
    if missing := [name for name in names if name not in table.columns]:
        raise InputError(
            f"{path} has no column {listing(missing)}. Choose from {listing(table.columns, 20)}."
        )


def _load(path: str) -> Any:
    if not hasattr(fit := registry.load(path), "summary"):
        raise InputError(f"{path} holds an estimate without draws. Open it with bayesnp.load.")
    return fit
