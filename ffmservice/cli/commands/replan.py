"""ffm replan"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ffmservice.cli import selection
from ffmservice.cli.outcome import print_plan
from ffmservice.cli.plan_folder import OutOption, RtDoseFlag, write_plan
from ffmservice.cli.planning import COUCH_METAVAR, couch_pose
from ffmservice.cli.terminal import JsonFlag, OverwriteFlag
from ffmservice.core.progress import Progress, part

if TYPE_CHECKING:
    from ffmservice.planning.result import Plan


@selection.flags(*selection.PILOT_FLAGS)
def command(
    folder: Annotated[Path, Argument(metavar="PLAN_DIR", help="What `ffm plan` wrote.")],
    out: OutOption,
    couch: Annotated[
        str | None,
        Option(
            metavar=COUCH_METAVAR, help="Today's read-out, in mm and degrees. Default: the plan's."
        ),
    ] = None,
    pilot: Annotated[
        list[Path] | None, Option(metavar="INPUT", help="Today's pilot; may be repeated.")
    ] = None,
    *,
    chosen: selection.Chosen,
    rtdose: RtDoseFlag = False,
    overwrite: OverwriteFlag = False,
    as_json: JsonFlag = False,
) -> None:
    """Plan again for today's couch pose or pilot, reusing all that has not changed.

    \b
    Examples:
      ffm replan plan/ --couch 3,-2,0.5 --out today/
      ffm replan plan/ --pilot cbct/ --out today/
    """
    choices = selection.of_pilot(chosen, pilot)

    def make(progress: Progress) -> "Plan":
        from ffmservice.planning.replan import replan
        from ffmservice.planning.storage import load_plan

        earlier, case = load_plan(folder), None
        pose = earlier.options.couch.changed(**couch_pose(couch))
        if pilot:
            from ffmservice.intake.pilots.loading import read_pilot

            case = read_pilot(pilot, earlier.patient, choices, part(progress, 0, 0.3))
        return replan(earlier, pose, case, part(progress, 0.3, 0.8))

    result = write_plan(make, out, overwrite, rtdose)
    print_plan(result.summary, out, as_json, moved=couch is not None)
