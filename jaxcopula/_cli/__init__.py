"""The `jaxcopula` command."""

from jaxcopula._cli.main import main

__all__ = ["main"]
