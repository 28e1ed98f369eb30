"""Which version of the source some stored work came from."""

import functools
import hashlib
import re
from pathlib import Path

_IMPORT = re.compile(
    r"^[ \t]*(?:from[ \t]+([\w.]+)[ \t]+import[ \t]+(\([^)]*\)|.*)|import[ \t]+([\w.]+))", re.M
)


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
