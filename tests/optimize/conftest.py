"""Fixtures of the optimizers' tests."""

import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation():
    """Optimise no machine code: these problems are so small that it would never pay."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
