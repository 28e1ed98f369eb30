"""Where a compiled kernel is kept.

Numba looks at a kernel's own file alone, though the machine code also holds the functions and
constants that the file imports. So the folder is named by all the sources that it could come from.
"""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numba
from numba.core.caching import UserProvidedCacheLocator

from ffmservice.core.cache import cache_dir

_IMPORT = re.compile(
    r"^[ \t]*(?:from[ \t]+([\w.]+)[ \t]+import[ \t]+(\([^)]*\)|.*)|import[ \t]+([\w.]+))", re.M
)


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


@functools.cache
def sources_digest(path: Path, root: Path) -> str:
    """Of the module at `path`, and of all of our modules that it imports, however indirectly."""
    roots = root, Path(__file__).parents[2]
    found, waiting = {path}, [path]
    while waiting:
        new = _imports(waiting.pop(), roots) - found
        found |= new
        waiting += new
    digests = sorted(hashlib.sha256(each.read_bytes()).digest() for each in found)
    return hashlib.sha256(b"".join(digests)).hexdigest()


@functools.cache
def _imports(path: Path, roots: tuple[Path, ...]) -> frozenset[Path]:
    """Parsing would cost a tenth of a second at each start, so the text is searched."""
    modules = []
    for source, names, whole in _IMPORT.findall(path.read_text(encoding="utf-8")):
        package = source if source.endswith(".") else f"{source}."
        modules += [source or whole, *(package + name for name in re.findall(r"\w+", names))]
    files = (
        path.parents[len(module) - len(module.lstrip(".")) - 1] / _file(module)
        if module.startswith(".")
        else root / _file(module)
        for module in modules
        for root in roots
        if "." in module
    )
    return frozenset(filter(Path.is_file, files))


def _file(module: str) -> str:
    return module.lstrip(".").replace(".", "/") + ".py"
