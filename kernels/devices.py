"""The devices on which a fit runs: all of JAX's default kind, or those of `jax.default_device`."""

from typing import Any

import jax


def chosen_devices() -> list[Any]:
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def runs_on_cpu() -> bool:
    chosen = jax.default_device.value or jax.default_backend()
    return getattr(chosen, "platform", chosen) == "cpu"
