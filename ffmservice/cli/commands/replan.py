"""ffm replan"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ffmservice.cli import selection
from ffmservice.cli.outcome import print_plan
from ffmservice.cli.plan_folder import OutOption, RtDoseFlag, add_report, add_rtdose, plan_folder
from ffmservice.cli.planning import COUCH_METAVAR, couch_pose
from ffmservice.cli.terminal import JsonFlag, OverwriteFlag, progress_bar
from ffmservice.core.progress import part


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
    with progress_bar() as progress:
        with plan_folder(out, overwrite) as staging:
            from ffmservice.intake.pilots.loading import read_pilot
            from ffmservice.planning.replan import replan
            from ffmservice.planning.storage import load_plan, save_plan

            earlier = load_plan(folder)
            pose = earlier.options.couch.changed(**couch_pose(couch))
            case = (
                read_pilot(pilot, earlier.patient, choices, part(progress, 0, 0.3))
                if pilot
                else None
            )
            result = replan(earlier, pose, case, part(progress, 0.3, 0.7))
            save_plan(result, staging)
        progress("Drawing the report", 0.9)
        add_report(result, out)
        if rtdose:
            add_rtdose(result, out)
    print_plan(result.summary, out, as_json)
