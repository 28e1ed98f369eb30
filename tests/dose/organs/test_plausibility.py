from dataclasses import replace

import numpy as np
import pytest
import SimpleITK

from ffmservice.core.warnings import code_of
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.intake.inspection import inspect_inputs
from ffmservice.intake.reader import read_case
from ffmsim.files.patient import write_case
from tests.dose.organs.manikin import (
    BODY,
    GRID,
    HU,
    ORGANS,
    X,
    Y,
    Z,
    between,
    build,
    column,
    ellipsoid,
    manikin,
    plain,
    structure,
)

CHEST, PELVIS = (-200, -700), (-700, -1000)
GALL_BLADDER = ellipsoid((-50, -40, -560), (18, 18, 20))
CORD = column(0, 30, (5, 5), -200, -700)


def codes(found):
    return [code_of(warning) for warning in found.warnings]


@pytest.mark.parametrize(
    ("name", "mask", "scanned", "why"),
    [
        ("Bladder", ellipsoid((-10, -40, -560), (18, 18, 20)), CHEST, "level"),
        ("Heart", column(0, 20, (15, 15), -200, -700), CHEST, "level"),
        ("Heart", ellipsoid((10, -40, -450), (8, 8, 8)), CHEST, "too small"),
        ("Lens_L", GALL_BLADDER, CHEST, "too large"),
        ("Liver", ORGANS["Lung_R"], CHEST, "-750 HU"),
        ("Lung_R", ORGANS["Liver"], CHEST, "30 HU"),
        ("Spleen", ORGANS["Liver"] & (Z < -560), CHEST, "too far right"),
        ("Femur_Head_L", GALL_BLADDER, CHEST, "30 HU"),
        ("Prostate", ellipsoid((125, 0, -860), (15, 15, 15)), PELVIS, "too far left"),
        ("Parotid_L", ellipsoid((40, -40, -860), (15, 15, 20)), PELVIS, "for a head"),
        ("Rectum", ellipsoid((0, 0, -120), (12, 12, 20)), (10, -240), "level"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_contour_that_cannot_be_its_organ_changes_nothing(name, mask, scanned, why):
    found = build(manikin((), *scanned, extra=[structure(name, mask)]))
    assert found.assignments[0].tissue is None
    assert why in found.assignments[0].reason
    assert codes(found) == ["TISSUE_IMPLAUSIBLE"]
    np.testing.assert_array_equal(found.effective_sv_per_j, plain((), *scanned).effective_sv_per_j)


def test_the_other_organs_outvote_one_at_the_wrong_level():
    stray = structure("Thyroid", ellipsoid((0, -40, -760), (15, 15, 20)))
    found = build(manikin(("Bladder", "Rectum"), *PELVIS, extra=[stray, stray, stray]))
    assert [each.tissue for each in found.assignments] == ["bladder", "colon", None, None, None]


def test_the_users_word_stands():
    case = manikin(extra=[structure("Heart", ellipsoid((10, -40, -450), (8, 8, 8)))])
    found = build(case, tissues={"Heart": "heart"})
    assert (found.organs["heart"].source, codes(found)) == ("contour", [])


def test_one_of_a_pair_counts_on_the_side_where_it_lies():
    kidney = ellipsoid((-70, 40, -630), (25, 25, 50))
    wrong, right = (build(manikin(extra=[structure(f"Kidney_{s}", kidney)])) for s in "LR")
    assert (codes(wrong), codes(right)) == (["STRUCTURE_SIDE_WRONG"], [])
    np.testing.assert_array_equal(wrong.effective_sv_per_j, right.effective_sv_per_j)


@pytest.mark.parametrize("size", [0.4, 1.15])
def test_an_infant_and_a_giant_keep_their_organs(size):
    def scaled(volume):
        affine = np.diag([size, size, size, 1]) @ volume.grid.affine
        return Volume(volume.values, Grid(volume.grid.shape, affine))

    brain = structure("Brain", ellipsoid((0, 0, -85), (55, 70, 60)))
    case = manikin(tuple(ORGANS)[:-1], 10, -950, extra=[brain])
    structures = tuple(replace(each, coverage=scaled(each.coverage)) for each in case.structures)
    found = build(replace(case, ct=scaled(case.ct), structures=structures))
    assert all(each.tissue for each in found.assignments)


def test_gas_contrast_and_a_field_of_view_off_the_middle_are_no_objection():
    hu = np.select([ORGANS["Stomach"], ORGANS["Bladder"]], [-990, 700], HU).astype(np.float32)
    assert not codes(build(manikin(("Stomach", "Bladder", "Liver"), -500, -900, hu=hu)))

    spleen = structure("Spleen", ellipsoid((70, 30, -590), (25, 25, 40)))
    seen = (np.hypot(X - 80, Y) < 80) & (Z < -540) & (Z > -700)
    ct = Volume(np.where(seen, HU, np.float32(-1000)), GRID).cropped(seen)
    assert build(replace(manikin(extra=[spleen]), ct=ct)).assignments[0].tissue == "spleen"


def test_inspect_says_what_is_left_out_and_why(tmp_path):
    drawn = {"Bladder": GALL_BLADDER & (X > -60), "Liver xyzzy": ORGANS["Liver"], "Cord": CORD}
    write_case(manikin(["Stomach"], extra=[structure(*it) for it in drawn.items()]), tmp_path)
    report = inspect_inputs([tmp_path])
    found = {each["name"]: (each["tissue"], each["tissue_reason"]) for each in report["structures"]}
    assert found["Stomach"] == ("stomach", "by name")
    assert found["Bladder"][0] is None
    assert "bladder, but its level" in found["Bladder"][1]
    assert found["Liver xyzzy"] == (None, "names the liver, but leaves 'xyzzy' unexplained")
    assert report["warning_codes"] == ["NAME_UNEXPLAINED", "TISSUE_IMPLAUSIBLE"]


def test_masks_named_by_a_converter(tmp_path):
    case = manikin()
    write_case(case, tmp_path / "ct")
    masks = {}
    for name, mask in {"mask_BODY": BODY, "mask_Lung_L": ORGANS["Lung_L"], "mask": BODY}.items():
        coverage = structure(name, mask).coverage
        image = SimpleITK.GetImageFromArray(coverage.values)
        image.SetSpacing(coverage.grid.spacing_mm[::-1].tolist())
        image.SetOrigin(coverage.grid.to_patient((0, 0, 0)).tolist())
        masks[name] = tmp_path / f"{name}.nii"
        SimpleITK.WriteImage(image, masks[name])
    found = build(read_case([tmp_path / "ct"], masks=masks))
    assert [each.kind for each in found.assignments] == ["other", "outline", "organ"]
    np.testing.assert_array_equal(found.body, between(BODY, *CHEST).values)
