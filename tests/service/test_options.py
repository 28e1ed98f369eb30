"""The options message is PlanOptions, field for field."""

import math
from typing import get_args

import pytest

from ffmservice.core.settings import Settings
from ffmservice.geometry.case import Sex
from ffmservice.geometry.couch import CouchPose
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.physics.contrast import ContrastTask
from ffmservice.physics.hounsfield import HounsfieldTable
from ffmservice.physics.spectrum import tube_spectrum
from ffmservice.planning.options import (
    Goal,
    Lesion,
    Limits,
    NoiseModelName,
    PlanOptions,
    Prior,
    Reconstruction,
)
from ffmservice.service.options import from_message, to_message
from ffmservice.v1 import options_pb2 as pb
from ffmservice.v1 import schedule_pb2
from tests.service.rig import fails, options

EVERYTHING = {
    "roi": {"Zeta": 2.0, "Alpha": 1.0},
    "scanner": scanner_preset("truebeam-head").with_protocol(kvp=90),
    "device": "fluid",
    "device_settings": {"variant": "binary", "columns": 8, "rate": 1.5},
    "reconstruction": "statistical",
    "refine": True,
    "goal": "least-dose",
    "dose_msv": 1.5,
    "noise_ratio": 1.2,
    "limits": {
        "organ_mean_mgy": {"Brüst": 1.0},
        "voxel_max_mgy": {"body": 9.0},
        "total_mas": 100,
        "total_photons": 1e14,
        "min_bin_share": 0.1,
        "max_bin_share": 0.9,
        "floor_photons_per_mm2": 0,
        "ceiling_photons_per_mm2": 1e6,
    },
    "prior": {
        "relative_precision": 0.01,
        "known_support": True,
        "known_structures": ["Couch"],
        "uncertainty_hu": {"body": 50},
    },
    "search_arc_start": True,
    "search_kvp": [80, 100],
    "isocenter_mm": [0, 0, 0],
    "couch": dict.fromkeys(CouchPose.model_fields, 1.5),
    "roi_margin_mm": 0,
    "roi_share": 1,
    "scan_range_mm": [-20, 0],
    "scan_margin_mm": 0,
    "sex": "female",
    "tissues": {"Lung": "none"},
    "structure_weights": {"Eye": 0},
    "sensitivity_absolute": True,
    "hounsfield_table": {"hu": [-1000, 0], "density_g_cm3": [0.001, 1], "material": ["H2O"] * 2},
    "scatter": False,
    "voxel_mm": 7,
    "seed": 2**32 - 1,
    "task": "bone",
    "noise_model": "quantum",
    "lesion": {"diameter_mm": 8, "contrast_hu": -20, "center_mm": [0, 1, 2]},
    "search_protocol": True,
    "see": ["Spine", "body"],
    "shipped": "truebeam-pelvis",
    "fractions": 30,
    "prescription_gy": 60.5,
}


@pytest.mark.parametrize("model", [PlanOptions, Limits, Prior, Lesion, HounsfieldTable, CouchPose])
def test_the_message_has_the_fields_of_the_settings(model: type[Settings]):
    message = getattr(pb, model.__name__, None) or getattr(schedule_pb2, model.__name__)
    names = {
        name.partition("scanner_")[0] or "scanner" for name in message.DESCRIPTOR.fields_by_name
    }
    assert names == set(model.model_fields)


@pytest.mark.parametrize(
    ("field", "words"),
    [
        ("goal", Goal),
        ("sex", Sex),
        ("reconstruction", Reconstruction),
        ("task", ContrastTask),
        ("noise_model", NoiseModelName),
    ],
)
def test_every_word_is_a_value_of_the_enum(field, words):
    enum = pb.PlanOptions.DESCRIPTOR.fields_by_name[field].enum_type
    assert len(enum.values) == len(get_args(words)) + 1
    for word in get_args(words):
        sent = options(**{field: word}, lesion=EVERYTHING["lesion"])
        assert getattr(from_message(to_message(sent)), field) == word


def test_every_option_survives_the_wire():
    assert set(PlanOptions.model_fields) - set(EVERYTHING) == {"isocenter_name", "modes"}
    others = options(
        isocenter_name="Iso", device="none", modes=["truebeam-head", "truebeam-pelvis"]
    )
    for sent in (PlanOptions.parse(EVERYTHING), others, options(scanner="xvi-head")):
        received = from_message(pb.PlanOptions.FromString(to_message(sent).SerializeToString()))
        assert received == sent
        assert list(received.roi) == list(sent.roi)


def test_the_order_of_a_map_which_protobuf_does_not_keep_changes_no_bit_of_the_beam():
    scanner, filters = scanner_preset("truebeam-head"), [("Ti", 0.89), ("Al", 2.7), ("Cu", 0.1)]
    one, other = (
        tube_spectrum(scanner.changed(tube=scanner.tube.changed(filters_mm=dict(order))))
        for order in (filters, filters[::-1])
    )
    assert one.photons.tobytes() == other.photons.tobytes()


def test_what_is_not_set_has_its_default():
    message = pb.PlanOptions(roi=[{"name": "PTV"}], scanner_preset="truebeam-head")
    assert from_message(message) == PlanOptions.parse({"roi": "PTV", "scanner": "truebeam-head"})


@pytest.mark.parametrize(
    "fault",
    [
        {"dose_msv": math.nan},
        {"goal": 17},
        {"isocenter_mm": [1, 2]},
        {"roi": []},
        {"roi": [{"name": "PTV"}] * 2},
        {"scanner_preset": None},
        {"shipped": {"number_value": 3}},
        {"device": "none", "modes": [{"bool_value": True}]},
        {"lesion": {"diameter_mm": 5}},
    ],
)
def test_bad_values_are_refused(fault):
    fields = {"roi": [{"name": "PTV"}], "scanner_preset": "truebeam-head"} | fault
    with fails("SETTINGS_INVALID"):
        from_message(pb.PlanOptions(**fields))


def test_a_scanner_is_never_read_from_a_path(tmp_path):
    path = tmp_path / "mine.json"
    path.write_text(scanner_preset("truebeam-head").model_dump_json())
    named = {"string_value": str(path)}
    for field in ({"scanner_preset": str(path)}, {"shipped": named}, {"modes": [named]}):
        fields = {"roi": [{"name": "PTV"}], "scanner_preset": "truebeam-head"} | field
        with fails("UNKNOWN_SCANNER"):
            from_message(pb.PlanOptions(**fields))
