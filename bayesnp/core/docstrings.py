"""The parts of an estimator's docstrings that are written from its settings."""

import inspect
import textwrap
from collections.abc import Mapping
from typing import Any, TypeVar

from bayesnp.core.estimator import Estimator
from bayesnp.driver.chains import Run

E = TypeVar("E", bound=Estimator)


def documented(cls: type[E]) -> type[E]:
    """List the settings in the class's docstring, and the keywords of a run in that of `fit`.

    The keywords also replace `**run` in the signature of `fit`, so that an editor completes them.
    """
    settings = _section("Parameters", cls, inspect.signature(cls).parameters)
    summary, *later_sections = (inspect.getdoc(cls) or "").partition("\n\nReferences\n")
    cls.__doc__ = f"{summary}\n\n{settings}{''.join(later_sections)}\n"

    keywords = {
        name: keyword.replace(default=cls._runner_type.run_defaults.get(name, keyword.default))
        for name, keyword in inspect.signature(Run).parameters.items()
    }
    fit = vars(cls)["fit"]
    fit.__doc__ = f"{inspect.getdoc(fit)}\n\n{_section('Other Parameters', Run, keywords)}\n"
    signature = inspect.signature(fit)
    *arguments, _ = signature.parameters.values()
    fit.__signature__ = signature.replace(parameters=[*arguments, *keywords.values()])
    return cls


def _section(title: str, settings: Any, parameters: Mapping[str, inspect.Parameter]) -> str:
    """A numpydoc section on these fields of a `Settings` class."""
    lines = [title, "-" * len(title)]
    for name, parameter in parameters.items():
        metadata = settings.__dataclass_fields__[name].metadata
        default = "optional" if parameter.default is None else f"default {parameter.default!r}"
        lines.append(f"{name} : {metadata['kind'].wanted}, {default}")
        lines.append(textwrap.indent(textwrap.fill(metadata["about"], 88), "    "))
    return "\n".join(lines)
