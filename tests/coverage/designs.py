"""Every design. Each file registers its own when it is imported."""

from tests.coverage import causal, mixtures, others, summaries, survival, trees
from tests.coverage.harness import DESIGNS

__all__ = ["DESIGNS", "causal", "mixtures", "others", "summaries", "survival", "trees"]
