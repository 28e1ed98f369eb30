"""Where a compiled kernel is kept.

Numba looks at a kernel's own file alone, though the machine code also holds the functions and
constants that the file imports. So the folder is named by all the sources that it could come from.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numba
from numba.core.caching import UserProvidedCacheLocator

from ffmservice.core.cache import cache_dir
from ffmservice.core.sources import sources_digest


class Locator(UserProvidedCacheLocator):  # type: ignore[misc]
    """Numba's cache, in a folder that changes with any of the kernel's sources."""

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        super().__init__(function, file)
        path = Path(file)
        root = path.parents[function.__module__.count(".") + (path.stem == "__init__")]
        # The install folder may be read-only.
        folder = Path(numba.config.CACHE_DIR or cache_dir() / "kernels")
        self._cache_path = str(folder / f"{path.stem}-{sources_digest(path, root)[:24]}")

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> Self:
        return cls(function, file)
