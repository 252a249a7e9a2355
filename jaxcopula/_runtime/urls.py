"""Telling a URL from a folder, since `pathlib` would make a local folder of either."""

import os
import re

# `Path` has already joined the two slashes. A scheme of one letter is a drive.
_SCHEME = re.compile(r"[A-Za-z][\w+.:-]+:[/\\]")


def is_url(folder: str | os.PathLike[str]) -> bool:
    return bool(_SCHEME.match(os.fspath(folder)))
