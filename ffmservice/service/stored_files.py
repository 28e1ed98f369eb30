"""The one way to a stored file: through the digest that was recorded when it was stored."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ffmservice.service.errors import damaged
from ffmservice.service.files import describe, names_below, set_digest


@dataclass(frozen=True)
class StoredFiles:
    """What a case's or a plan's folder must hold. It is a plain value, so a job can carry it."""

    owner_id: str
    folder: Path
    digests: dict[str, str]
    """SHA-256 by relative name. It is empty for a file that only `whole_digest` vouches for."""
    whole_digest: str = ""
    """The `set_digest` of a folder that is read as a whole, and so may hold nothing else."""

    def path(self, name: str) -> Path:
        """One file that has just been checked. Raises STORED_FILE_DAMAGED."""
        self._checked_digest(name)
        return self.folder / name

    def check(self) -> None:
        """Raise STORED_FILE_DAMAGED unless every file is as it was stored."""
        found = [self._checked_digest(name) for name in self.digests]
        if self.whole_digest and (
            set_digest(found) != self.whole_digest or names_below(self.folder) != [*self.digests]
        ):
            raise damaged(self.owner_id, "set of files")

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Check the files, and refuse what the block made of them if one changed meanwhile."""
        before = self._stamps()
        self.check()
        try:
            yield
        finally:
            if self._stamps() != before:
                self.check()

    def _checked_digest(self, name: str) -> str:
        try:
            found = describe(name, self.folder / name).sha256
        except OSError as error:
            raise damaged(self.owner_id, f"file {name!r}") from error
        if found != (self.digests[name] or (self.whole_digest and found)):
            raise damaged(self.owner_id, f"file {name!r}")
        return found

    def _stamps(self) -> list[tuple[int, int, int]] | None:
        try:
            found = [(self.folder / name).stat() for name in self.digests]
        except OSError:
            return None
        return [(status.st_ino, status.st_size, status.st_mtime_ns) for status in found]


@contextlib.contextmanager
def reading(stored: Iterable[StoredFiles]) -> Iterator[None]:
    """`StoredFiles.reading`, for any number of folders."""
    with contextlib.ExitStack() as checks:
        for files in stored:
            checks.enter_context(files.reading())
        yield
