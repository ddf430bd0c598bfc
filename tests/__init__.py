from . import environment  # noqa: F401 (before anything imports JAX)
