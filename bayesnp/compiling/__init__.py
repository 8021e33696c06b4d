"""Compile each program once: `jit` finds it again in this process, and `disk` in later ones."""
