from dataclasses import replace

import numpy as np
import pytest

from ffmservice.core.errors import InputError
from ffmservice.core.warnings import UNCODED, code_of
from ffmservice.dose.organs.beam import beam_warnings
from ffmservice.geometry.case import Case, Structure
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.resampling import resample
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

LUNGS = ("Lung_L", "Lung_R")
LUNG_KG = 4 / 3 * np.pi * 5.8 * 7.5 * 12 * 0.25 / 1000
LIVER_KG = 4 / 3 * np.pi * 8.5 * 6.5 * 5.5 * 1.03 / 1000


def share_in_scan(found, organ):
    """Its mean dose in Gy when every voxel gets 1 Gy."""
    return np.sum(organ.gy_per_j * found.mass_kg.ravel()[organ.voxels], dtype=float)


def chest(values):
    return between(values, -200, -700).values


def msv_per_mgy(found):
    return float(np.sum(found.effective_sv_per_j * found.mass_kg, dtype=float))


def center_mm(found, case, name):
    organ = found.organs[name]
    points = case.ct.grid.centers_mm().reshape(-1, 3)[organ.voxels]
    return np.average(points, axis=0, weights=organ.gy_per_j)


@pytest.mark.parametrize(
    ("sex", "names"), [("male", tuple(ORGANS)), ("female", ("Lung_L",)), (None, ())]
)
def test_one_mgy_all_over_is_one_msv(sex, names):
    found = build(manikin(names, 20, -1780, sex=sex))
    assert msv_per_mgy(found) == pytest.approx(1, abs=0.02)
    for name, organ in found.organs.items():
        assert share_in_scan(found, organ) == pytest.approx(1, abs=0.06), name
    assert found.user_sensitivity is found.effective_sv_per_j
    assert found.cut_ends_mm[1] is None


def test_a_whole_organ_has_its_weight_over_its_own_mass():
    found = plain((*LUNGS, "Liver"))
    assert found.organs["lungs"].mass_kg == pytest.approx(2 * LUNG_KG, rel=0.01)
    assert found.organs["liver"].mass_kg == pytest.approx(LIVER_KG, rel=0.01)
    in_lung = np.median(found.effective_sv_per_j[chest(ORGANS["Lung_R"])])
    assert in_lung == pytest.approx(0.12 / (2 * LUNG_KG), rel=0.03)
    assert found.effective_sv_per_j[found.body].min() > 0
    assert not found.effective_sv_per_j[~found.body].any()


def test_an_organ_that_the_scan_cuts_has_the_reference_mass():
    for sex, reference_kg in (("male", 1.2), ("female", 0.95)):
        found = build(manikin(LUNGS, -410, -700), sex=sex)
        lungs = found.organs["lungs"]
        assert lungs.mass_kg == pytest.approx(reference_kg)
        assert share_in_scan(found, lungs) == pytest.approx(LUNG_KG / reference_kg, rel=0.02)


def test_a_childs_cut_organ_is_not_given_an_adults_mass():
    adult, smaller = manikin(LUNGS, -410, -700), np.diag([0.6, 0.6, 0.6, 1])

    def shrunk(volume):
        return Volume(volume.values, Grid(volume.grid.shape, smaller @ volume.grid.affine))

    lungs = [replace(each, coverage=shrunk(each.coverage)) for each in adult.structures]
    found = build(replace(adult, ct=shrunk(adult.ct), structures=tuple(lungs)))
    assert found.organs["lungs"].mass_kg == pytest.approx(1.2 * 0.6**3, rel=0.3)


def test_an_organ_drawn_twice_counts_once():
    both = ORGANS["Lung_L"] | ORGANS["Lung_R"]
    copies = [
        structure("Lungs", both),
        structure("Lungs-GTV", both & (Z > -450)),
        structure("Liver_PRV", ellipsoid((-60, -10, -585), (95, 75, 65))),
    ]
    once, twice = plain(LUNGS), build(manikin(LUNGS, extra=copies))
    np.testing.assert_allclose(twice.effective_sv_per_j, once.effective_sv_per_j, rtol=1e-4)


@pytest.mark.parametrize("names", [(), ("Lung_L",)])
def test_lungs_without_contours_are_found_and_gas_is_not_lung(names):
    hu = np.where(ORGANS["Stomach"], np.float32(-1000), HU)
    found = build(manikin(names, hu=hu))
    assert found.organs["lungs"].mass_kg == pytest.approx(2 * LUNG_KG, rel=0.02)
    assert found.organs["lungs"].source == ("contour" if names else "hu")
    assert not chest(ORGANS["Stomach"]).ravel()[found.organs["lungs"].voxels].any()


def test_a_part_does_not_carry_the_whole_organs_weight():
    found = build(manikin(("Rectum", "Bladder"), -540, -1000))
    rectum = found.organ("Rectum")
    colon = found.organs["colon"]
    in_rectum = colon.gy_per_j[np.isin(colon.voxels, rectum.voxels)]
    np.testing.assert_allclose(in_rectum, 1 / 0.67, rtol=1e-5)
    assert share_in_scan(found, colon) > 0.9


def test_one_breast_carries_half_the_weight():
    breast = structure("Breast", ellipsoid((85, -80, -440), (40, 12, 45)) & BODY)
    case = manikin(LUNGS, extra=[breast], sex="female")
    found = build(case)
    assert found.organs["breasts"].mass_kg == pytest.approx(2 * found.organ("Breast").mass_kg)
    other = found.uncontoured["breasts"]
    assert share_in_scan(found, other) == pytest.approx(0.5, abs=0.01)
    assert case.ct.grid.centers_mm().reshape(-1, 3)[other.voxels, 0].mean() < -50


def test_organs_without_contours_lie_where_they_should():
    case = manikin()
    found = build(case)
    for name in ("Liver", "Stomach"):
        true = GRID.to_patient(np.argwhere(ORGANS[name]).mean(axis=0))
        assert np.linalg.norm(center_mm(found, case, name.lower()) - true) < 45
    assert center_mm(found, case, "breasts")[1] < -55
    assert not {"bladder", "gonads", "brain"} & set(found.organs)


@pytest.mark.parametrize(
    ("top", "bottom", "present", "absent"),
    [
        (10, -240, "brain", "liver"),
        (-700, -1000, "bladder", "liver"),
        (-560, -740, "colon", "brain"),
    ],
)
def test_the_region_is_told_from_the_skeleton(top, bottom, present, absent):
    found = plain((), top, bottom)
    organs = found.organs
    assert share_in_scan(found, organs[present]) > 0.6
    assert absent not in organs


def test_marrow_lies_in_bone_and_by_site():
    found = build(manikin(LUNGS, 20, -1780))
    marrow = found.organs["red_marrow"]
    shares = marrow.gy_per_j * found.mass_kg.ravel()[marrow.voxels]
    z_mm = np.broadcast_to(Z, GRID.shape).ravel()[marrow.voxels]
    assert shares[HU.ravel()[marrow.voxels] == 400].sum() > 0.95
    assert shares[z_mm > -200].sum() == pytest.approx(0.09, abs=0.02)  # Cristy: the skull has 8.4%
    assert shares[z_mm < -1100].sum() < 1e-4


def test_a_featureless_phantom_has_the_mean_sensitivity():
    water = np.where(column(0, 0, (150, 110), 0, -2000), 0, -1000).astype(np.float32)
    found = build(manikin(hu=water))
    assert msv_per_mgy(found) == pytest.approx(np.pi * 1.5 * 1.1 * 5 / 73, rel=0.02)
    assert "which part of the body" in found.warnings[0]


def test_any_order_of_axes_gives_the_same_map():
    case = manikin((*LUNGS, "Liver"))
    grid = case.ct.grid
    shape = tuple(grid.shape[axis] for axis in (2, 0, 1))
    center = grid.corners_mm().mean(axis=0)
    turned = Grid.centered(
        shape, grid.spacing_mm[[2, 0, 1]], center, ((-1, 0, 0), (0, 0, -1), (0, 1, 0))
    )
    found = build(case, Volume(resample(case.ct, turned), turned))
    back = resample(Volume(found.effective_sv_per_j, turned), grid)
    np.testing.assert_allclose(back, build(case).effective_sv_per_j, rtol=1e-3, atol=1e-7)


def test_a_tilted_grid_gives_about_the_same():
    case = manikin((*LUNGS, "Liver"))
    cos, sin = np.cos(0.25), np.sin(0.25)
    grid = Grid.enclosing(
        case.ct.grid.corners_mm(), 4.5, ((0, sin, cos), (0, cos, -sin), (1, 0, 0))
    )
    tilted = build(case, Volume(resample(case.ct, grid, -1000), grid))
    assert msv_per_mgy(tilted) == pytest.approx(msv_per_mgy(build(case)), rel=0.06)


SLAB = (Y > 110) & (Y < 135) & (np.abs(X) < 220) & (Z < 20)
SHELL = (Y > 110) & (Y < 160) & (np.abs(X) < 220) & (Z < 20)
CURVED = (np.abs(np.hypot(X, Y + 400) - 517) < 4) & (np.abs(X) < 210) & (Z < 20)


@pytest.mark.parametrize(
    "couch", [SLAB, SHELL & ~((Y > 115) & (Y < 155) & (np.abs(X) < 215)), CURVED]
)
@pytest.mark.parametrize("outline", [None, "short", "with couch"])
def test_the_body_has_its_arms_and_lungs_and_no_couch(couch, outline):
    arms = column(205, 0, (30, 35), -280, -690) | column(-205, 0, (30, 35), -280, -690)
    hu = np.where(couch | arms, np.float32(100), HU)
    drawn = {"short": BODY & (Z > -500), "with couch": BODY | SHELL}
    extra = [structure("External", drawn[outline], "EXTERNAL")] if outline else []
    body = build(manikin(hu=hu, extra=extra)).body
    assert body[chest(BODY | arms)].mean() > 0.995
    assert body[chest(couch & ~BODY)].mean() < (0.15 if couch is CURVED else 0.001)


def test_lungs_that_the_field_of_view_cuts_open_stay_in_the_body():
    seen = (np.hypot(X, Y) < 120) & (Z < 20)
    found = build(manikin(hu=np.where(seen, HU, np.float32(-1000))))
    assert found.body[chest(ORGANS["Lung_L"] & seen)].mean() > 0.95
    assert found.organs["lungs"].mass_kg == pytest.approx(1.2)


def test_empty_slices_do_not_hide_that_an_organ_is_cut():
    padded = np.where((Z < -410) & (Z > -600), HU, np.float32(-1000))
    found = build(manikin(hu=padded))
    assert found.organs["lungs"].mass_kg == pytest.approx(1.2)
    assert found.cut_ends_mm == pytest.approx((-600, -410))


def test_an_empty_scan_is_refused():
    with pytest.raises(InputError, match="Hounsfield"):
        build(Case(Volume(np.full((4, 8, 8), -1000, np.float32), Grid.centered((4, 8, 8), 4))))


def test_a_single_slice():
    found = build(manikin(LUNGS, -400, -410))
    assert 0 < msv_per_mgy(found) < 0.03


def test_the_sex_is_stated_or_inferred_or_both():
    prostate = [structure("Prostate", ellipsoid((0, 0, -885), (18, 15, 15)))]
    assert build(manikin((), -700, -1000, extra=prostate, sex=None)).sex == "male"
    unknown = build(manikin((), -700, -1000, sex=None))
    assert unknown.sex is None
    assert {"prostate", "uterus"} <= set(unknown.organs)
    assert (
        "Check the sex" in build(manikin((), -700, -1000, extra=prostate), sex="female").warnings[0]
    )


def test_a_weight_replaces_the_tissues_own_and_leaves_the_msv_alone():
    case = manikin((*LUNGS, "Liver", "Pacemaker"))
    usual = build(case)
    same = build(case, weights={"Liver": 0.04, "lungs": 0.12})
    np.testing.assert_allclose(same.user_sensitivity, usual.user_sensitivity, rtol=1e-3, atol=1e-7)
    raised = build(case, weights={"liver": 0.5, "pacemaker": 0.2})
    np.testing.assert_array_equal(raised.effective_sv_per_j, usual.effective_sv_per_j)
    added = (raised.user_sensitivity - usual.user_sensitivity) * usual.mass_kg
    assert added[chest(ORGANS["Liver"])].sum() == pytest.approx(0.46, rel=1e-3)
    assert added[chest(ORGANS["Pacemaker"])].sum() == pytest.approx(0.2, rel=1e-3)
    assert added.sum() == pytest.approx(0.66, rel=1e-3)
    assert share_in_scan(raised, raised.organs["Pacemaker"]) == pytest.approx(1)


def test_weights_need_a_structure_with_volume():
    case = manikin(LUNGS, extra=[Structure("Empty"), structure("Far", ORGANS["Bladder"])])
    with pytest.raises(InputError, match=r"Unknown structure 'Lens'.*'Lung_L'"):
        build(case, weights={"Lens": 1})
    for name in ("Empty", "Far"):
        with pytest.raises(InputError, match="no volume inside the CT"):
            build(case, weights={name: 1})


def user_map(values):
    return Volume(np.broadcast_to(values, GRID.shape).astype(np.float32), GRID)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_a_relative_map_steers_and_gaps_get_a_default(scale):
    values = np.where(Z < -600, np.nan, np.where(ORGANS["Lung_L"], 5, 1)) * scale
    found = build(manikin(LUNGS, sensitivity=user_map(values)))
    np.testing.assert_array_equal(found.effective_sv_per_j, plain(LUNGS).effective_sv_per_j)
    ratios = found.user_sensitivity[found.body] / found.user_sensitivity[found.body].min()
    np.testing.assert_allclose(ratios, np.where(chest(ORGANS["Lung_L"]), 5, 1)[found.body], 1e-4)
    assert "leaves out 22." in found.warnings[0]


def test_an_absolute_map_gives_the_msv():
    found = build(manikin(sensitivity=user_map(np.where(Z < -600, np.nan, 0.02))), absolute=True)
    assert found.user_sensitivity is found.effective_sv_per_j
    gap = chest(np.broadcast_to(Z < -600, GRID.shape))
    np.testing.assert_allclose(found.user_sensitivity[found.body & ~gap], 0.02, rtol=1e-5)
    np.testing.assert_allclose(
        found.user_sensitivity[gap], plain().user_sensitivity[gap], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (user_map(-1), "negative"),
        (user_map(0), "zero all over"),
        (user_map(np.where(Z < -900, 1, np.nan)), "covers none"),
        (None, "no map was given"),
    ],
)
def test_useless_maps_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        build(manikin(sensitivity=given), absolute=True)


def test_beam_warnings():
    ct = manikin((), 20, -760).ct

    def warnings(names, beam_z_mm):
        found = beam_warnings(plain(names, 20, -760), ct, beam_z_mm)
        assert UNCODED not in map(code_of, found)
        return " ".join(found)

    assert "stomach" in warnings((*LUNGS, "Liver"), (-600, -540))
    assert "liver" not in warnings((*LUNGS, "Liver"), (-600, -540))
    assert "found by HU" in warnings((), (-450, -350))
    assert warnings(LUNGS, (-60, 30)) == ""
    assert "stops 40 mm from the inferior end" in warnings(LUNGS, (-720, -650))
    assert "reaches 20 mm past the inferior end" in warnings(LUNGS, (-780, -650))
