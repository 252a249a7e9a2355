"""The `jaxcopula` command."""

from jaxcopula.studies._cli.main import main

__all__ = ["main"]
