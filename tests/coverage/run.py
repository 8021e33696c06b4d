"""`make coverage`: print the table of docs/coverage.md, and fail if a design misses."""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from tests.coverage import harness
from tests.coverage.designs import DESIGNS

HEADER = (
    "| Model | Design | Quantity | Replicates | Covers | Classical | Width | Warns | Result |\n"
    + "|---" * 9
    + "|"
)


def print_model(model, options):
    """One process runs all of a model's designs, since they share compiled programs."""
    lengths = {} if options.default_fits else harness.SHORT
    counts = options.replicates, options.if_in_doubt
    passed = True
    for name in DESIGNS[model]:
        if name in (options.design or [name]):
            table = harness.study(model, name, *counts, lengths)
            print(*map(as_text, table.itertuples()), sep="\n", flush=True)
            passed &= harness.meets_the_standard(table)
    return passed


def as_text(row):
    result = row.result if row.result in ("covers", "warns") else f"**{row.result}**"
    cells = f"`{row.model}`", row.design, row.quantity, row.replicates, f"{row.coverage:.0%}"
    cells += f"{row.classical_coverage:.0%}", f"{row.width:.2f}", f"{row.warned:.0%}", result
    return "| " + " | ".join("–" if "nan" in str(cell)[:3] else str(cell) for cell in cells) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(DESIGNS), help="as on the command line")
    parser.add_argument("--design", action="append", help="only the designs of this name")
    parser.add_argument("--replicates", type=int, default=harness.REPLICATES)
    parser.add_argument("--if-in-doubt", type=int, default=harness.IF_IN_DOUBT)
    parser.add_argument("--default-fits", action="store_true", help="run each until it converges")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    print(HEADER, flush=True)
    with ProcessPoolExecutor(options.workers, get_context("spawn"), max_tasks_per_child=1) as pool:
        passed = list(pool.map(partial(print_model, options=options), options.models))
    return not all(passed)


if __name__ == "__main__":
    sys.exit(main())
