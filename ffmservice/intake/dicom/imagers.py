"""Whether a CT series comes from a treatment machine's imager."""

import re

from pydicom.dataset import Dataset

from ffmservice.intake.dicom.values import text

_IMAGER = (
    r"CBCT|cone.?beam|MVCT|Patient Verification|On.?Board Imag|CTrue|MVision"
    r"|(?<![a-z])(OBI|XVI)(?![a-z])"
)
_MACHINE = (
    r"Halcyon|Ethos|^RDS$|TrueBeam|VitalBeam|Trilogy|Clinac|Hi.?Art|Tomo.?(Therapy|HD)|Radixact"
    r"|Synergy|Versa.?HD|Artiste|Oncor"
)
_SCANNER_MAKER = (
    r"Siemens|Philips|Toshiba|Canon|Hitachi|Fujifilm|Neusoft|Picker|Marconi|United Imaging"
    r"|General Electric|(?<![a-z])(GE|GEMS|UIH)(?![a-z])"
)
_MACHINE_MAKER = r"Varian|Elekta|Accuray|TomoTherapy"
_PURPOSE = re.compile(r"(?<![a-z])(?:plan(?:ning)?|sim(?:ulation)?)(?![a-z])", re.IGNORECASE)


def is_treatment_imager(header: Dataset) -> bool:
    """What the device wrote counts before what people typed, which may name a scan's purpose."""
    maker, model = text(header, "Manufacturer"), text(header, "ManufacturerModelName")
    typed = text(header, "SeriesDescription"), text(header, "ProtocolName")
    # TomoTherapy's planning system exports the planning CT under the machine's name.
    if _says("kVCT Image Set", *typed):
        return False
    if _says(_SCANNER_MAKER, maker) and not _says(_MACHINE_MAKER, maker):
        return _says(f"{_IMAGER}|Artiste|Oncor", model, text(header, "ImageType"))
    if _says(f"{_IMAGER}|{_MACHINE}", model) or _says(_IMAGER, text(header, "ImageType")):
        return True
    words = f"{_IMAGER}|Halcyon|Ethos|^RDS$" if _says(_MACHINE_MAKER, maker) else _IMAGER
    # "Planning CT for CBCT" is no CBCT, and "CBCT on planning CT" is one.
    return _says(words, *(_PURPOSE.split(each)[0] for each in typed))


def _says(pattern: str, *values: str) -> bool:
    return any(re.search(pattern, value, re.IGNORECASE) for value in values)
