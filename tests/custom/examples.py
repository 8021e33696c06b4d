"""The models of the docs, and a few rows."""

import re

import numpy as np

from tests.helpers import ROOT

DOCS = {}
for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs/own-models.md").read_text(), re.S):
    if "def " in code:
        exec(code, DOCS)

FEW = np.random.default_rng(0).normal(size=(6, 2))
GROUP = np.array([0, 1, 1, 2, 3, 0])
