"""Keeping the iterates spread over the devices that the data are on."""

from collections.abc import Sequence
from typing import Any

import jax


def like_data(x: Any, functionals: Sequence[Any]) -> Any:
    """Place `x` like the data of a loss, if any have its shape and are on several devices."""
    for data in (getattr(f, "y", None) for f in functionals):
        if is_spread(data) and data.shape == x.shape:  # type: ignore[union-attr]
            return jax.device_put(x, data.sharding)  # type: ignore[union-attr]
    return x


def is_spread(array: Any) -> bool:
    """Tell whether an array is divided between several devices."""
    concrete = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
    return concrete and not array.is_fully_replicated
