"""The DICOM objects that answer a push. This runs in a worker."""

from pathlib import Path

from pydicom import Dataset

from ffmservice.export import dicom
from ffmservice.export.pdf import pdf_object
from ffmservice.export.rtdose import dose_objects
from ffmservice.planning.result import Plan
from ffmservice.report.pdf import notice_pdf, report_pdf
from ffmservice.service.files import describe
from ffmservice.service.jobs.kinds import NoticeJob
from ffmservice.v1.route_service_pb2 import Reply

_REPORT_TITLE = "Fluence plan (not approved)"
_NOTICE_TITLE = "No fluence plan was made"


def write_reply(plan: Plan, out: Path) -> bytes:
    """Write the report, the RT Plan and its dose. Returns a serialised Reply that lists them."""
    description = f"{plan.options.scanner.name} {plan.program.device.name}"
    report = pdf_object(report_pdf(plan), plan.patient, _REPORT_TITLE)
    return _write([report, *dose_objects(plan.dose_map_mgy(), plan.patient, description)], out)


def write_notice(job: NoticeJob, out: Path) -> bytes:
    """Like `write_reply`, with one page that tells why there is no plan."""
    page = notice_pdf(job.headline, job.lines, job.patient)
    return _write([pdf_object(page, job.patient, _NOTICE_TITLE)], out)


def _write(datasets: list[Dataset], out: Path) -> bytes:
    reply = Reply()
    for dataset in datasets:
        dicom.save(dataset, path := out / f"{dataset.Modality}.dcm")
        reply.objects.add(
            sop_instance_uid=dataset.SOPInstanceUID,
            sop_class_uid=dataset.SOPClassUID,
            file=describe(path.name, path),
        )
    return reply.SerializeToString()
