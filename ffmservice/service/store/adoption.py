"""Digests for what release 0.1.0 stored without any: a case's layout and names, and a report."""

from pathlib import Path

from google.protobuf.message import DecodeError

from ffmservice.service.files import describe, names_below
from ffmservice.v1.case_service_pb2 import Case, CaseLayout, File, UploadHeader
from ffmservice.v1.plan_service_pb2 import Plan


def case_contents(case: Case, files: Path, layout_file: Path) -> UploadHeader | None:
    """Nothing if the folder is plainly not whole, so that a restored one can be adopted later.

    The files need no digests of their own, for `case.digest` covers their bytes.
    """
    try:
        layout = CaseLayout.FromString(layout_file.read_bytes())
    except (OSError, DecodeError):
        return None
    names = names_below(files)
    named = [*layout.inputs, layout.sensitivity, *(mask.file for mask in layout.masks)]
    if len(names) != case.file_count or not all((files / name).exists() for name in named):
        return None
    return UploadHeader(files=[File(name=name) for name in names], layout=layout)


def report_file(plan: Plan, path: Path) -> File | None:
    """Nothing unless it is a whole page about this plan. It is then drawn again."""
    try:
        page = path.read_text(encoding="utf-8")
    except (OSError, UnicodeDecodeError):
        return None
    is_whole = page.rstrip().endswith("</html>") and "\0" not in page
    return describe(path.name, path) if is_whole and plan.schedule_digest in page else None
