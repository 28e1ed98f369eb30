"""The phases and passes within one series, and which series are a treatment machine's."""

import numpy as np
import pytest

from ffmservice.intake.dicom.imagers import is_treatment_imager
from ffmservice.intake.inspection import inspect_inputs
from tests.intake import clinic
from tests.intake.clinic import DEPTHS_MM, ramp, read, refused
from tests.intake.test_ct import assert_is_ramp


def scan(depths_mm=DEPTHS_MM, added_hu=0, **tags):
    return clinic.ct_series(
        depths_mm, field=lambda points: ramp(points) + added_hu, SeriesInstanceUID="1.2.3.9", **tags
    )


def numbered(images, numbers, keyword="AcquisitionNumber"):
    for image, number in zip(images, numbers, strict=True):
        setattr(image, keyword, int(number))
    return images


def parts(folder):
    return [(found["part"], found["images"]) for found in inspect_inputs([folder])["volumes"]]


@pytest.mark.parametrize(
    "depths_mm",
    [DEPTHS_MM, DEPTHS_MM + 1.5, DEPTHS_MM[2:6], DEPTHS_MM[2:6] + 1, DEPTHS_MM + 12],
    ids=["same planes", "interleaved", "shorter", "shorter and between", "half over"],
)
def test_a_second_pass_is_a_series_of_its_own(tmp_path, depths_mm):
    passes = scan(AcquisitionNumber=9), scan(depths_mm, 40, AcquisitionNumber=10)
    assert "(acquisition 10)" in refused("SERIES_AMBIGUOUS", tmp_path, *passes)
    assert parts(tmp_path) == [("acquisition 9", 9), ("acquisition 10", len(depths_mm))]
    assert_is_ramp(read(tmp_path, series="1"))


@pytest.mark.parametrize("slices_in_each", [1, 3])
def test_passes_may_be_made_of_several_acquisitions(tmp_path, slices_in_each):
    numbers = np.arange(18) // slices_in_each
    clinic.save(tmp_path, numbered(scan(DEPTHS_MM + 1.5, 40) + scan()[::-1], numbers))
    assert [count for _, count in parts(tmp_path)] == [9, 9]
    assert_is_ramp(read(tmp_path, series="2"))


@pytest.mark.parametrize("shift_mm", [0, 1.5])
@pytest.mark.parametrize(
    ("keyword", "values"),
    [
        ("NominalPercentageOfCardiacPhase", (5, 40)),
        ("NominalPercentageOfRespiratoryPhase", (0, 50)),
        ("TemporalPositionIdentifier", (1, 2)),
        ("TriggerTime", (80, 400)),
        ("ConvolutionKernel", ("B30f", "B70f")),
    ],
)
def test_phases_are_series_of_their_own(tmp_path, keyword, values, shift_mm):
    slabs = np.arange(9) // 3
    first = numbered(scan(**{keyword: values[0]}), slabs)
    second = numbered(scan(DEPTHS_MM + shift_mm, 40, **{keyword: values[1]}), slabs)
    refused("SERIES_AMBIGUOUS", tmp_path, first, second)
    assert_is_ramp(read(tmp_path, series="1"))


def test_phases_in_an_enhanced_ct(tmp_path):
    enhanced = clinic.enhanced_ct(scan() + scan(added_hu=40))
    for index, groups in enumerate(enhanced.PerFrameFunctionalGroupsSequence):
        phase = clinic.item(NominalPercentageOfCardiacPhase=index // 9 * 50)
        groups.CardiacSynchronizationSequence = [phase]
    clinic.save(tmp_path, enhanced)
    assert parts(tmp_path) == [("cardiac phase 0%", 9), ("cardiac phase 50%", 9)]


@pytest.mark.parametrize("keyword", ["AcquisitionNumber", "NominalPercentageOfCardiacPhase"])
@pytest.mark.parametrize(
    "numbers",
    ["111222333", "333222111", "123456789", "111221111", "112211221", "581937246", "222111333"],
)
def test_parts_that_fit_together_are_one_volume(tmp_path, keyword, numbers):
    case = read(tmp_path, numbered(scan(), numbers, keyword))
    assert case.ct.grid.shape[0] == 9 and clinic.codes(case) == ["NO_AIR"]
    assert_is_ramp(case)


def test_where_acquisitions_meet_the_earlier_is_kept(tmp_path):
    later = scan(DEPTHS_MM[4:5], 40, AcquisitionNumber=2) + scan(DEPTHS_MM[5:], AcquisitionNumber=2)
    case = read(tmp_path, scan(DEPTHS_MM[:5], AcquisitionNumber=1), later)
    assert case.ct.grid.shape[0] == 9 and "ACQUISITIONS_OVERLAP" in clinic.codes(case)
    assert_is_ramp(case)


@pytest.mark.parametrize(
    ("maker", "model", "typed", "expected"),
    [
        ("SIEMENS", "SOMATOM Definition Edge", "RT Thorax Halcyon", False),
        ("GE MEDICAL SYSTEMS", "Discovery RT", "Pelvis for CBCT match", False),
        ("Philips", "", "Ethos prostate", False),
        ("", "", "Thorax Halcyon", False),
        ("", "", "Planning CT for CBCT", False),
        ("TomoTherapy Incorporated", "Hi-Art", "kVCT Image Set", False),
        ("TomoTherapy Incorporated", "Hi-Art", "", True),
        ("Accuray", "Radixact", "", True),
        ("Varian Medical Systems", "RDS", "", True),
        ("Varian Medical Systems", "", "Halcyon Pelvis", True),
        ("Varian, a Siemens Healthineers company", "Halcyon", "", True),
        ("SIEMENS", "ARTISTE", "", True),
        ("ELEKTA", "", "XVI", True),
        ("", "", "CBCT on planning CT", True),
        ("", "", "Simulated CBCT", True),
    ],
)
@pytest.mark.parametrize("keyword", ["SeriesDescription", "ProtocolName"])
def test_the_device_counts_before_typed_words(maker, model, typed, keyword, expected):
    header = clinic.item(Manufacturer=maker, ManufacturerModelName=model, **{keyword: typed})
    assert is_treatment_imager(header) is expected


def test_a_tomotherapy_scan_is_the_pilot_beside_a_ct_named_after_a_machine(tmp_path):
    planning = clinic.ct_series(Manufacturer="SIEMENS", ProtocolName="RT Thorax Halcyon")
    daily = clinic.ct_series(ManufacturerModelName="Hi-Art")
    clinic.save(tmp_path, planning, clinic.rtstruct(planning), daily)
    uses = {found["uid"]: found["use"] for found in inspect_inputs([tmp_path])["volumes"]}
    assert uses[daily[0].SeriesInstanceUID] == "pilot"
    assert uses[planning[0].SeriesInstanceUID] == "planning CT"
