"""`ffm dose`"""

from pathlib import Path
from typing import Annotated

import typer

from ffmservice.cli.terminal import print_json, progress_bar


def command(
    scene: Annotated[Path, typer.Argument(help="The scene file, JSON or TOML.")],
    photons: Annotated[int | None, typer.Option(help="Replaces the scene's count.")] = None,
    seed: Annotated[int | None, typer.Option(help="Replaces the scene's seed.")] = None,
    _json: Annotated[bool, typer.Option("--json", help="The output is always JSON.")] = False,
) -> None:
    """Follow photons through a labelled phantom, to check the dose engine.

    Prints the eV that each label absorbs per photon emitted inside the field, with standard
    errors. With a `detector` in the scene, it also prints the primary and the scattered eV that
    reach each pixel. Paths are relative to the scene file. Example:

    \b
      ffm dose scene.json
    \b
      {"labels": "phantom.npy", "voxel_mm": [1, 1, 1],
       "materials": {"1": {"density_g_cm3": 1.0, "mass_fractions": {"H2O": 1}}},
       "spectrum": 60, "source_mm": [0, -600, 0], "field_mm": [500, 10],
       "photons": 10000000}
    """
    from ffmservice.dose.phantom_run import run_phantom_file

    given = {"photons": photons, "seed": seed}
    changes = {name: value for name, value in given.items() if value is not None}
    with progress_bar() as progress:
        result = run_phantom_file(scene, progress, **changes)
    print_json({name: value for name, value in vars(result).items() if value is not None})
