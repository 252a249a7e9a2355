"""Where work runs."""

import jax


def platform() -> str:
    """Return the kind of device that work goes to, which `jax.default_device` may have chosen."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()
