"""The command line, and the demo."""

from bayesnp.cli.program import main, run

__all__ = ["main", "run"]
