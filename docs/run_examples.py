"""Run the pages' examples in full, and write what they print into the pages.

A `python` block that is followed by a `pycon` block has its output written there.
"""

import ast
import re
import sys
import textwrap
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist

from bayesnp import BayesnpWarning

BLOCKS = re.compile(r"(?<!<!-- not run -->\n)```python\n(.*?)```\n(\n```pycon\n.*?```\n)?", re.S)
TABLES = {"max_rows": 12, "min_rows": 6, "max_columns": 9, "width": 110}


def shown(value: Any) -> str:
    options = [part for name, setting in TABLES.items() for part in (f"display.{name}", setting)]
    with (
        pd.option_context(*options),
        pd.option_context("display.float_format", "{:.3f}".format),
        np.printoptions(precision=3, suppress=True, threshold=30),
        xr.set_options(display_width=110),
    ):
        return "\n".join(line.rstrip() for line in repr(value).splitlines())


def output_of(code: str, names: dict[str, Any]) -> str:
    """Run `code`, and give each bare expression with its value, and any warning of a fit."""
    lines = []
    for statement in ast.parse(code).body:
        source = ast.get_source_segment(code, statement) or ""
        is_expression = isinstance(statement, ast.Expr)
        with warnings.catch_warnings(record=True) as caught:
            value = (eval if is_expression else exec)(source, names)
        lines += [
            textwrap.fill(f"{w.category.__name__}: {w.message}", 110)
            for w in caught
            if issubclass(w.category, BayesnpWarning)
        ]
        if value is not None and not isinstance(value, Artist):
            lines += [f">>> {source}", shown(value)]
    return "\n".join(lines)


def with_outputs(page: str, names: dict[str, Any]) -> str:
    """Run all of a page's blocks in the namespace `names`, and give the page with new outputs."""

    def rewritten(block: re.Match[str]) -> str:
        code, output = block[1], output_of(block[1], names)
        return f"```python\n{code}```\n" + (f"\n```pycon\n{output}\n```\n" if block[2] else "")

    return BLOCKS.sub(rewritten, page)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.md"))):
        if "```pycon" in (page := path.read_text()):
            began = time.perf_counter()
            path.write_text(with_outputs(page, {"__name__": "page"}))
            print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)
