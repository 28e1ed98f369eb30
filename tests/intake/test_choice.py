"""Which series, structure set, plan and registration make the case."""

import numpy as np
import pytest
from pydicom import uid

from ffmservice.planning.model.regions import choose_isocenter
from tests.intake import clinic
from tests.intake.clinic import (
    FRAME,
    OTHER_FRAME,
    apply,
    by_name,
    cbct_series,
    ct_series,
    read,
    refused,
    registration,
    rigid,
    rt_plan,
    rtstruct,
    warned,
)

SHORT = [0, 3, 6]
TO_PILOT = rigid()


def test_the_series_with_the_structures_is_chosen(tmp_path):
    images = ct_series(SHORT, SeriesDescription="Plain")
    case = read(tmp_path, ct_series(), images, rtstruct(images))
    assert case.ct.grid.shape[0] == 3
    assert warned(case, "CT 'Plain' was taken as the pilot")


def test_series_that_nothing_decides_between_are_listed(tmp_path):
    early = ct_series(SHORT, SeriesDescription="Plain", SeriesDate="20260101")
    late = ct_series(SeriesDescription="Contrast", SeriesDate="20260102")
    message = refused("SERIES_AMBIGUOUS", tmp_path, late, early)
    assert "--series" in message
    assert "(1) CT 'Plain', 3 slices" in message and "(2) CT 'Contrast', 9 slices" in message
    for name in ("1", "PLAIN", early[0].SeriesInstanceUID):
        assert read(tmp_path, series=name).ct.grid.shape[0] == 3
    assert "Did you mean 'Plain'" in refused("UNKNOWN_SERIES", tmp_path, series="plane")


def test_each_named_series_gets_its_own_structures(tmp_path):
    one, other = ct_series(SeriesDescription="In"), ct_series(SHORT, SeriesDescription="Out")
    sets = rtstruct(one), rtstruct(other, {"B": clinic.box_loops()}, StructureSetLabel="Second")
    refused("SERIES_AMBIGUOUS", tmp_path, one, other, *sets)
    assert list(by_name(read(tmp_path, series="In"))) == ["PTV"]
    assert list(by_name(read(tmp_path, series="Out"))) == ["B"]
    assert read(tmp_path, structure_sets="second").ct.grid.shape[0] == 3


def test_rival_structure_sets_need_a_plan_or_a_choice(tmp_path):
    images = ct_series()
    old = rtstruct(images, {"Old": clinic.box_loops()}, StructureSetLabel="Draft")
    new = rtstruct(images, StructureSetLabel="Approved")
    message = refused("STRUCTURE_SET_AMBIGUOUS", tmp_path, images, old, new)
    assert "'Draft'" in message and "'Approved'" in message
    assert list(by_name(read(tmp_path, structure_sets=("Draft", "Approved")))) == ["Old", "PTV"]
    case = read(tmp_path, rt_plan(new, {"A": (1, 2, 3)}))
    assert list(by_name(case)) == ["PTV"] and warned(case, "'Draft'")


def test_a_structure_set_in_two_encodings_is_one(tmp_path):
    images = ct_series()
    dataset = rtstruct(images)
    clinic.save(tmp_path, images, dataset, dataset)
    dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    assert list(by_name(read(tmp_path, dataset))) == ["PTV"]


def test_structures_from_another_frame_are_refused(tmp_path):
    elsewhere = rtstruct(ct_series(frame=OTHER_FRAME))
    message = refused("FRAME_OF_REFERENCE_MISMATCH", tmp_path, ct_series(), elsewhere)
    assert FRAME in message and OTHER_FRAME in message and "REG" in message


@pytest.mark.parametrize("pilot", ["CT", "CBCT"])
@pytest.mark.parametrize("sound_names_the_images", [True, False])
def test_a_sound_structure_set_is_used_beside_a_stray_one(tmp_path, pilot, sound_names_the_images):
    images = ct_series()
    sound = rtstruct(images if sound_names_the_images else ct_series())
    foreign = ct_series(frame=OTHER_FRAME, SeriesInstanceUID=images[0].SeriesInstanceUID)
    stray = rtstruct(foreign, {"Other": clinic.box_loops()}, StructureSetLabel="Stray")
    case = read(tmp_path, images, sound, stray, cbct_series() if pilot == "CBCT" else [])
    assert list(by_name(case)) == ["PTV"] and warned(case, "RTSTRUCT 'Stray'")
    refused("FRAME_OF_REFERENCE_MISMATCH", tmp_path, structure_sets="Stray")


def test_images_that_lost_their_frame_keep_the_structures_drawn_on_them(tmp_path):
    images = ct_series()
    dataset = rtstruct(images)
    for image in images:
        del image.FrameOfReferenceUID
    assert list(by_name(read(tmp_path, images, dataset))) == ["PTV"]


@pytest.mark.parametrize("ion", [False, True])
def test_isocentres_of_plans_come_before_those_of_points(tmp_path, ion):
    images = ct_series()
    points = {"Isodose": [[(9, 9, 9)]], "ISO 1": [[(4, 5, 6)]], "Isozentrum": [[(4, 5, 6)]]}
    structures = rtstruct(images, points)
    beams = {"AP": (1, 2, 3), "PA": (1, 2, 3.01), "Low": (1, 2, -9), "Setup kV": (0, 0, 0)}
    case = read(tmp_path, images, structures, rt_plan(structures, beams, ion))
    assert [(found.name, found.position_mm, found.source) for found in case.isocenters] == [
        ("Boost: AP", (1, 2, 3), "plan"),
        ("Boost: Low", (1, 2, -9), "plan"),
        ("Setup kV", (0, 0, 0), "setup"),
        ("ISO 1", (4, 5, 6), "point"),
    ]


def test_a_set_up_beam_that_aims_elsewhere_is_offered_and_warned_of(tmp_path):
    images = ct_series()
    structures = rtstruct(images)
    beams = {"AP": (1, 2, 3), "Setup kV": (1, 2, 3.1), "Setup CBCT": (61, 2, 3)}
    case = read(tmp_path, images, structures, rt_plan(structures, beams))
    assert clinic.codes(case).count("SETUP_ISOCENTER_DIFFERS") == 1
    assert warned(case, "'Setup CBCT' of RT plan 'Boost' has its isocentre 60.0 mm from")
    assert choose_isocenter(case, None, None, case.ct) == ((1, 2, 3), "plan")
    assert choose_isocenter(case, None, "setup cbct", case.ct) == ((61, 2, 3), "setup")


def course(structures, fractions, references, **values):
    plan = rt_plan(structures, {"A": (1, 2, 3)}, **values)
    plan.FractionGroupSequence = [clinic.item(NumberOfFractionsPlanned=n) for n in fractions]
    plan.DoseReferenceSequence = [
        clinic.item(
            DoseReferenceStructureType=shape, DoseReferenceType=kind, TargetPrescriptionDose=gy
        )
        for shape, kind, gy in references
    ]
    return plan


@pytest.mark.parametrize(
    ("fractions", "references", "expected"),
    [
        ([30], [("SITE", "TARGET", 54), ("VOLUME", "TARGET", 60)], (30, 60)),
        ([25, 5], [("COORDINATES", "TARGET", 61.3), ("SITE", "TARGET", 60)], (30, 60)),
        ([5], [("COORDINATES", "TARGET", 36.25), ("VOLUME", "ORGAN_AT_RISK", 45)], (5, 36.25)),
        ([None], [("SITE", "TARGET", None)], (None, None)),
        ([-3], [("SITE", "TARGET", 6000)], (None, None)),
    ],
)
def test_the_course_is_read_from_the_plan(tmp_path, fractions, references, expected):
    images = ct_series(SHORT)
    structures = rtstruct(images)
    case = read(tmp_path, images, structures, course(structures, fractions, references))
    assert (case.fractions, case.prescription_gy) == expected


def test_plans_that_differ_give_no_course_until_one_is_named(tmp_path):
    images = ct_series(SHORT)
    structures = rtstruct(images)
    plans = [
        course(structures, [n], [("SITE", "TARGET", 2 * n)], RTPlanLabel=f"P{n}") for n in (25, 8)
    ]
    case = read(tmp_path, images, structures, plans)
    assert (case.fractions, case.prescription_gy) == (None, None)
    case = read(tmp_path, rt_plan="P8")
    assert (case.fractions, case.prescription_gy) == (8, 16)


def test_several_plans_offer_their_isocentres_until_one_is_named(tmp_path):
    images = ct_series()
    structures = rtstruct(images)
    plans = [rt_plan(structures, {"A": (x, 0, 0)}, RTPlanLabel=f"P{x}") for x in (1, 7)]
    case = read(tmp_path, images, structures, plans)
    assert {found.name for found in case.isocenters} == {"P1", "P7"}
    (found,) = read(tmp_path, rt_plan="p7").isocenters
    assert found.position_mm == (7, 0, 0)


def test_a_plan_that_nothing_places_gives_no_isocentre(tmp_path):
    plan = rt_plan(rtstruct(ct_series()), {"A": (1, 2, 3)})
    case = read(tmp_path, ct_series(), plan)
    assert not case.isocenters and warned(case, "was not used")
    assert read(tmp_path, rt_plan="1").isocenters[0].position_mm == (1, 2, 3)


def planning_files():
    images = ct_series(SeriesDate="20260101", PatientSex="F")
    structures = rtstruct(images)
    return [*images, structures, rt_plan(structures, {"A": (1, 2, 3)})]


def test_a_cbct_is_the_pilot_and_takes_the_planning_structures(tmp_path):
    cbct = cbct_series(depths_mm=np.arange(-10, 10, 1.0))
    own = rtstruct(cbct, {"ptv": [clinic.rectangle(0)], "Today": [clinic.rectangle(0)]})
    case = read(tmp_path, planning_files(), cbct, own)
    assert case.pilot.kind == "cbct" and case.patient.sex == "female"
    volumes_cc = {name: found.volume_cc for name, found in by_name(case).items()}
    assert volumes_cc == pytest.approx(
        {"PTV": clinic.BOX_CC, "Today": clinic.BOX_CC / 9}, rel=0.002
    )
    assert warned(case, "'ptv' were left out")


def test_of_two_cbcts_neither_is_taken_unasked(tmp_path):
    refused("SERIES_AMBIGUOUS", tmp_path, planning_files(), cbct_series(), cbct_series())


HALF = rigid((30, 0, -10), (5, 5, 5))
THIRD_FRAME = "1.2.3.300"


@pytest.mark.parametrize(
    "registrations",
    [
        [registration(OTHER_FRAME, {FRAME: [TO_PILOT]})],
        [registration(FRAME, {OTHER_FRAME: [np.linalg.inv(TO_PILOT)]})],
        [registration(OTHER_FRAME, {FRAME: [HALF, TO_PILOT @ np.linalg.inv(HALF)]})],
        [registration(THIRD_FRAME, {FRAME: [HALF @ TO_PILOT], OTHER_FRAME: [HALF]})],
        [
            registration(THIRD_FRAME, {FRAME: [HALF @ TO_PILOT]}),
            registration(THIRD_FRAME, {OTHER_FRAME: [HALF]}),
        ],
    ],
    ids=["in the pilot's frame", "in the plan's", "in two steps", "in a third frame", "chained"],
)
def test_a_rigid_registration_carries_structures_and_isocentres(tmp_path, registrations):
    case = read(tmp_path, planning_files(), cbct_series(frame=OTHER_FRAME), registrations)
    assert case.patient.frame_of_reference_uid == OTHER_FRAME
    (box,) = case.structures
    assert box.volume_cc == pytest.approx(clinic.BOX_CC, rel=0.002)
    expected_mm = apply(TO_PILOT, clinic.BOX_CENTER_MM)
    np.testing.assert_allclose(clinic.centroid_mm(box), expected_mm, atol=0.02)
    np.testing.assert_allclose(
        case.isocenters[0].position_mm, apply(TO_PILOT, (1, 2, 3)), atol=1e-4
    )
    assert set(case.input_digests) == {
        *("pilot", "planning_ct", "structures", "rt_plan", "registration")
    }


@pytest.mark.parametrize(("date", "frame"), [("20260301", OTHER_FRAME), ("20251201", FRAME)])
def test_a_registered_ct_is_the_pilot_only_if_it_is_newer(tmp_path, date, frame):
    other = ct_series(frame=OTHER_FRAME, SeriesDate=date)
    case = read(tmp_path, planning_files(), other, registration(OTHER_FRAME, {FRAME: [TO_PILOT]}))
    assert case.patient.frame_of_reference_uid == frame


def test_a_cbct_in_another_frame_needs_a_registration_even_with_structures_of_its_own(tmp_path):
    cbct = cbct_series(frame=OTHER_FRAME)
    files = planning_files(), cbct, rtstruct(cbct)
    assert "--structure-set" in refused("FRAME_OF_REFERENCE_MISMATCH", tmp_path, *files)


def test_registrations_that_disagree_need_a_choice(tmp_path):
    rivals = [
        registration(OTHER_FRAME, {FRAME: [rigid((0, 0, 0), (shift, 0, 0))]}, ContentLabel=label)
        for shift, label in ((0, "ONLINE"), (4, "OFFLINE"))
    ]
    files = planning_files(), cbct_series(frame=OTHER_FRAME), rivals
    assert "4.0 mm apart" in refused("REGISTRATION_AMBIGUOUS", tmp_path, *files)
    assert read(tmp_path, registration="offline").isocenters[0].position_mm == (5, 2, 3)


@pytest.mark.parametrize("scales", [(1.05, 1.05, 1.05, 1), (-1, 1, 1, 1)])
def test_a_registration_that_is_not_rigid_is_refused(tmp_path, scales):
    stretched = registration(OTHER_FRAME, {FRAME: [np.diag(scales)]})
    files = planning_files(), cbct_series(frame=OTHER_FRAME), stretched
    refused("REGISTRATION_NOT_RIGID", tmp_path, *files)


@pytest.mark.parametrize("frame", [FRAME, OTHER_FRAME])
def test_a_deformable_registration_is_refused_by_name(tmp_path, frame):
    deformable = clinic.instance(uid.DeformableSpatialRegistrationStorage, frame)
    deformable.DeformableRegistrationSequence = [clinic.item(SourceFrameOfReferenceUID=FRAME)]
    files = planning_files(), cbct_series(frame=frame), deformable
    assert "Deformable Spatial" in refused("DEFORMABLE_REGISTRATION", tmp_path, *files)


@pytest.mark.parametrize("stranger", ["structures", "plan", "planning CT", "registration", "slice"])
@pytest.mark.parametrize("other", [{"PatientID": "P2"}, {"PatientName": "Roe^Jo"}])
def test_patients_mix_only_with_the_override(tmp_path, stranger, other):
    *images, structures, plan = planning_files()
    cbct = cbct_series(frame=OTHER_FRAME)
    link = registration(OTHER_FRAME, {FRAME: [TO_PILOT]})
    parts = {"structures": [structures], "plan": [plan], "registration": [link]}
    for dataset in (parts | {"planning CT": images, "slice": cbct[4:5]})[stranger]:
        dataset.update(clinic.item(**other))
    message = refused("DIFFERENT_PATIENTS", tmp_path, images, structures, plan, cbct, link)
    assert "--allow-different-patients" in message
    assert warned(read(tmp_path, allow_different_patients=True), "different patients")


def test_other_spellings_are_the_same_patient(tmp_path):
    images = ct_series(PatientName="Müller^Jo^^", SpecificCharacterSet="ISO_IR 100")
    structures = rtstruct(images, PatientName="MULLER, JO ANN", PatientID="p1")
    assert not warned(read(tmp_path, images, structures), "patients")


def test_naming_a_series_leaves_another_patients_files_alone(tmp_path):
    other = ct_series(frame=OTHER_FRAME, PatientID="P2", SeriesDescription="Other")
    structures = rtstruct(other, {"Mine": clinic.box_loops()}, PatientID="P2")
    assert "--series" in refused(
        "DIFFERENT_PATIENTS", tmp_path, planning_files(), other, structures
    )
    case = read(tmp_path, series="Other")
    assert list(by_name(case)) == ["Mine"] and not case.isocenters
