"""How users name masks: [NAME=]FILE[:LABEL], or a folder."""

import re
from collections.abc import Iterable
from pathlib import Path

from ffmservice.core.errors import InputError

_IMAGE_SUFFIX = re.compile(r"(\.seg)?\.(nii|nii\.gz|nrrd|nhdr|mha|mhd)$", re.IGNORECASE)


def mask_name(file_name: str) -> str:
    """What the structure in a file is called, unless the user says otherwise."""
    return _IMAGE_SUFFIX.sub("", file_name)


def parse_masks(
    words: Iterable[str], home: Path = Path()
) -> tuple[dict[str, Path], dict[str, int]]:
    """The files and the labels, by the masks' names. Relative paths start at `home`."""
    masks: dict[str, Path] = {}
    labels = {}
    for name, path, label in (found for word in words for found in _parse(word, home)):
        if name in masks:
            raise InputError(
                "MASK_INVALID", f"Two masks are called {name!r}. Use --mask NAME=FILE."
            )
        masks[name] = path
        if label is not None:
            labels[name] = label
    return masks, labels


def _parse(word: str, home: Path) -> list[tuple[str, Path, int | None]]:
    name, label = "", None
    if "=" in word and not (home / word).exists():
        name, word = word.split("=", 1)
    if (match := re.fullmatch(r"(.+):([0-9]{1,9})", word)) and not (home / word).exists():
        word, label = match[1], int(match[2])
    paths = [home / Path(word).expanduser()]
    if paths[0].is_dir() and not name:
        paths = sorted(path for path in paths[0].glob("[!.]*") if _IMAGE_SUFFIX.search(path.name))
        if not paths:
            raise InputError("MASK_INVALID", f"{word} holds no NIfTI, NRRD or MetaImage file.")
    return [(name.strip() or mask_name(path.name), path, label) for path in paths]
