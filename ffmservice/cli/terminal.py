"""What commands share: progress, output, and output folders."""

import contextlib
import json
import os
import shutil
import sys
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress, silent

JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]
OverwriteFlag = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
    """A bar on a terminal, and nothing in a pipe or a log."""
    if not sys.stderr.isatty():
        yield silent
        return
    from rich import progress
    from rich.console import Console

    label = progress.TextColumn("{task.description}", markup=False)
    columns = progress.SpinnerColumn(), progress.BarColumn(), progress.TimeElapsedColumn(), label
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=1.0)
        yield lambda stage, done: bar.update(task, description=stage, completed=done)


@contextlib.contextmanager
def telling_of_kernels(progress: Progress) -> Iterator[Progress]:
    """Compiling shows in the bar, and in one line that also reaches a log."""
    from ffmservice.core.compiling import COMPILING, showing_compilation

    told = False

    def show(stage: str, done: float) -> None:
        nonlocal told
        if stage == COMPILING and not told:
            told = True
            print_warnings(["Compiling kernels, this once. `ffm warm` does that beforehand."])
        progress(stage, done)

    with showing_compilation(show) as shown:
        yield shown


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def as_toml(settings: Mapping[str, Any]) -> str:
    """TOML has no null, so what is not set is left out."""
    import tomli_w

    def given(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: given(each) for key, each in value.items() if each is not None}
        return [given(each) for each in value] if isinstance(value, list | tuple) else value

    return tomli_w.dumps(given(settings)).rstrip()


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned plain text."""
    lines = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)


def printable(text: str) -> str:
    """Keep control characters in users' text from reaching the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


@contextlib.contextmanager
def output_folder(folder: Path, overwrite: bool, products: Sequence[str]) -> Iterator[Path]:
    """A staging folder whose contents move into `folder` only if the block succeeds.

    `products` names what the command may write there. Earlier products are replaced only with
    `overwrite`, and then all go, so that none outlives its plan. Other files are left alone.
    """
    earlier = [folder / name for name in products if (folder / name).exists()]
    if earlier and not overwrite:
        raise InputError(
            "OUTPUT_EXISTS", f"{earlier[0]} exists. Add --overwrite, or choose another --out."
        )
    home = next(path for path in (folder.resolve(), *folder.resolve().parents) if path.exists())
    # On Windows, files made in a `mkdtemp` folder keep its owner-only rights when they move.
    staging = home / f".ffm-{uuid.uuid4().hex[:12]}"
    try:
        staging.mkdir()
    except OSError as error:
        raise InputError(
            "OUTPUT_UNWRITABLE", f"Cannot write to {folder}: {error.strerror}."
        ) from error
    try:
        yield staging
        folder.mkdir(parents=True, exist_ok=True)
        for index, path in enumerate(earlier):
            os.replace(path, staging / f".old-{index}")
        for path in staging.glob("[!.]*"):
            os.replace(path, folder / path.name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
