"""The `ffm` command: it finds a subcommand, runs it, and turns errors into exit codes."""

import gc
import importlib
import io
import os
import pkgutil
import sys
from collections.abc import Callable
from importlib.metadata import entry_points, version
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from ffmservice.cli import commands
from ffmservice.cli.terminal import printable
from ffmservice.core.errors import FfmError, InputError


def build_app() -> typer.Typer:
    """Our commands, and those that other packages add under `ffmservice.commands`."""
    app = typer.Typer(
        help="Plan the X-ray fluence of a CT scan, for less dose at the same noise.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_global_options)
    for _, name, _ in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{name}")
        _add(app, name, module.command, getattr(module, "TOPICS", {}))
    for point in entry_points(group="ffmservice.commands"):
        try:
            _add(app, point.name, point.load(), {})
        except Exception as error:  # a broken plugin disables only itself
            print(f"ffm: the command {point.name!r} is not available: {error}", file=sys.stderr)
    return app


def _print_version(asked: bool) -> None:
    if asked:
        print(f"ffmservice {version('ffmservice')}")
        raise typer.Exit


def _global_options(
    _: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass


def _add(
    app: typer.Typer, name: str, command: typer.Typer | Callable[..., None], topics: dict[str, str]
) -> None:
    """`topics` gives the help's headings, each by the parameter that it stands above."""

    class Grouped(TyperCommand):
        def format_options(self, ctx: Any, formatter: Any) -> None:
            sections: dict[str, list[tuple[str, str]]] = {}
            topic = "Options"
            for flag in self.get_params(ctx):
                topic = topics.get(flag.name or "", topic)
                if row := flag.get_help_record(ctx):
                    title = "Arguments" if flag.param_type_name == "argument" else topic
                    sections.setdefault(title, []).append(row)
            for title, rows in sections.items():
                with formatter.section(title):
                    formatter.write_dl(rows)

    if isinstance(command, typer.Typer):
        app.add_typer(command, name=name)
    else:
        app.command(name, cls=Grouped if topics else None)(command)


def _skip_codecs() -> None:
    """pydicom loads every codec that is installed, but intake decodes in a process of its own."""
    for name in ("gdcm", "jpeg_ls", "libjpeg", "openjpeg", "pylibjpeg"):
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]


def main() -> None:
    if sys.argv[1:2] in (["plan"], ["replan"], ["compare"], ["inspect"]):
        _skip_codecs()
        # BLAS is held to one thread anyway, and the others would spin while Python imports.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # Collecting takes a fifth of the time of imports. Only a short run can put it off.
        gc.set_threshold(50_000)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # names must not crash an ASCII terminal
    try:
        build_app()()
    except FfmError as error:
        print(f"ffm: {printable(error.message)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # the last collection would only delay the exit
