"""A PDF as a DICOM Encapsulated PDF, for the patient's record."""

import datetime
import hashlib

from pydicom import Dataset
from pydicom.uid import EncapsulatedPDFStorage

from ffmservice.export import dicom
from ffmservice.geometry.case import Patient


def pdf_object(pdf: bytes, patient: Patient, title: str) -> Dataset:
    """The document `pdf`, called `title`, in a series of its own in the patient's study.

    Its UIDs follow from the document, the patient's ID and the study.
    """
    sources = hashlib.sha256(pdf).hexdigest(), patient.id, patient.study_uid
    dataset = dicom.new_dataset(
        EncapsulatedPDFStorage,
        "DOC",
        patient,
        series_uid=dicom.new_uid("series", *sources),
        description=title,
    )
    dataset.SOPInstanceUID = dicom.new_uid("instance", *sources)
    now = datetime.datetime.now()
    dataset.ContentDate, dataset.ContentTime = now.strftime("%Y%m%d"), now.strftime("%H%M%S")
    dataset.AcquisitionDateTime = ""
    dataset.ConversionType = "WSD"
    dataset.BurnedInAnnotation = "YES"  # the pages name the patient
    dataset.DocumentTitle = dicom.long_string(title)
    dataset.ConceptNameCodeSequence = []
    dataset.VerificationFlag = "UNVERIFIED"
    dataset.MIMETypeOfEncapsulatedDocument = "application/pdf"
    dataset.EncapsulatedDocument = pdf + bytes(len(pdf) % 2)
    dataset.EncapsulatedDocumentLength = len(pdf)
    return dataset
