"""The command line, and the demo."""

from bayesnp.cli.options import main, run

__all__ = ["main", "run"]
