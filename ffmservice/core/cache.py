"""Where results that are slow to make, but can be made again, are kept."""

import atexit
import functools
import os
import shutil
import tempfile
from pathlib import Path


@functools.cache
def cache_dir() -> Path:
    """FFM_CACHE_DIR, else the user's cache folder, else a folder that lasts for this process."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("FFM_CACHE_DIR") or Path(user_cache, "ffmservice"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return folder
    except OSError:
        temporary = tempfile.mkdtemp(prefix="ffmservice-")
        atexit.register(shutil.rmtree, temporary, ignore_errors=True)
        return Path(temporary)
