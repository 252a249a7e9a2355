"""The one call that changes a setting of JAX, when the user asks for it."""

import os
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from jaxcopula._runtime.urls import is_url


def keep_compilations(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled code on disk, so that later processes need not compile it again.

    This turns on JAX's persistent cache for the whole process, your own models and samplers
    included, and for short compilations too. Call it before the work that is to be kept.

    Args:
        folder: Where to keep it. By default the folder that JAX has been given, or else one in
            your user cache. It holds code that will be run, so only you should be able to write
            to it. It can be deleted at any time.

    Returns:
        The folder.

    Raises:
        OSError: The folder cannot be made or written to. No setting is then changed.
        ValueError: The folder is a URL.
    """
    if folder and is_url(folder):
        raise ValueError(
            f"{os.fspath(folder)!r} is a URL, and not a folder on this machine. For a cache in the "
            'cloud, call jax.config.update("jax_compilation_cache_dir", url), and then '
            "jc.keep_compilations() with no folder."
        )
    given = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    default = platformdirs.user_cache_path("jaxcopula", appauthor=False) / "compilations"
    path = Path(folder or given or default).expanduser()
    if folder or not given:  # JAX's own may be in the cloud
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
        if not os.access(path, os.W_OK):
            raise PermissionError(f"{path} cannot be written to. Pass another folder.")
        jax.config.update("jax_compilation_cache_dir", str(path.absolute()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()  # JAX looks for a cache only once
    return path
