"""The code in the README, the docs and the notebooks, with short chains."""

import doctest
import re
import runpy
import shlex
import sys
import types

import numpy as np
import pytest

import bayesnp as bnp
from bayesnp import cli
from bayesnp.core import run_options
from bayesnp.registry import MODELS, SAVED, Entry
from tests.cases import Case
from tests.helpers import ROOT

pytestmark = [pytest.mark.examples, pytest.mark.filterwarnings("ignore::bayesnp.BayesnpWarning")]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHORT = {"num_warmup": 20, "num_samples": 20, "max_sweeps": None}


def blocks(page, language):
    """A block that follows the comment `<!-- not run -->` needs a cluster or a GPU."""
    return re.findall(rf"(?<!<!-- not run -->\n)```{language}\n(.*?)```", page.read_text(), re.S)


WITH_PYTHON = [p for p in PAGES if blocks(p, "python") and p.stem != "adding-a-model"]


@pytest.fixture
def _short(tmp_path, monkeypatch):
    read_run = run_options.read_run

    def shortened(given, *defaults):
        return read_run(given | SHORT, *defaults)

    for module in "core.estimator", "effects.quantile_effects", "effects.causal_bart":
        monkeypatch.setattr(f"bayesnp.{module}.read_run", shortened)
        monkeypatch.setattr(f"bayesnp.{module}.has_lengths", lambda given: True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("_short")
@pytest.mark.parametrize("page", WITH_PYTHON, ids=lambda page: page.name)
def test_a_pages_python_runs_and_its_outputs_are_of_that_code(page):
    names, text = {"__name__": "page"}, page.read_text()
    rerun = runpy.run_path(ROOT / "docs" / "run_examples.py")["with_outputs"](text, names)
    assert names["bnp"] is bnp
    assert re.findall("^>>> .*", rerun, re.M) == re.findall("^>>> .*", text, re.M)


@pytest.mark.usefixtures("_short")
@pytest.mark.parametrize("name", [*(entry.estimator for entry in MODELS.values()), "sample"])
def test_a_docstrings_example_runs(name):
    examples, names = doctest.DocTestParser().get_examples(getattr(bnp, name).__doc__), {}
    exec("".join(example.source for example in examples), names)
    assert np.isfinite(names["fit"].summary()["mean"]).all()


@pytest.mark.usefixtures("_short")
def test_the_worked_example_of_a_model_needs_only_a_line_in_the_registry(monkeypatch, capsys):
    page = types.ModuleType("bayesnp.line")
    monkeypatch.setitem(sys.modules, page.__name__, page)
    exec("\n".join(blocks(ROOT / "docs" / "adding-a-model.md", "python")), vars(page))
    for models in MODELS, SAVED:
        monkeypatch.setitem(models, "line", Entry("line", "Line", "a straight line"))
    page.table[["x4", "y"]].to_csv("data.csv", index=False)
    for command in (
        "fit line data.csv --target y --slope-scale 2 --out fit.nc",
        "extend fit.nc 200 --out fit.nc",
        "predict fit.nc data.csv --out predicted.csv",
        "table fit.nc slope",
    ):
        assert cli.main(command.split()) == 0, capsys.readouterr().err
    slope = np.polyfit(page.table["x4"], page.table["y"], 1)[0]
    assert bnp.load("fit.nc").slope()["mean"].item() == pytest.approx(slope, abs=0.3)
    assert np.isfinite(Case("line").fit().log_likelihood()).all()


@pytest.mark.usefixtures("_short")
def test_the_commands_run():
    for name in "data.csv", "new.csv":
        bnp.datasets.friedman(100).drop(columns="f").to_csv(name, index=False)
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line[:8] == "bayesnp "]
    assert len(commands) >= 5
    assert [cli.main(command) for command in commands] == [0] * len(commands)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = runpy.run_path(ROOT / "notebooks" / "run.py")["execute"](path, tmp_path, **SHORT)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert "image/png" in path.read_text()
