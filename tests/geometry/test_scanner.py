import pytest

from ffmservice.core.errors import InputError
from ffmservice.geometry.scanner import load_scanner, preset_text, scanner_names, scanner_preset

THORAX = preset_text("truebeam-thorax")


@pytest.mark.parametrize("name", scanner_names())
def test_a_preset_has_its_name_and_survives_json(name, tmp_path):
    scanner = scanner_preset(name)
    assert scanner.name == name
    (tmp_path / "own.json").write_text(scanner.model_dump_json())
    assert load_scanner(tmp_path / "own.json") == scanner


@pytest.mark.parametrize(
    ("name", "half_fan", "field_of_view_mm"),
    [("truebeam-head", False, 262), ("truebeam-thorax", True, 465), ("diagnostic-ct", False, 493)],
)
def test_fields_of_view(name, half_fan, field_of_view_mm):
    scanner = scanner_preset(name)
    assert scanner.detector.half_fan == half_fan
    assert scanner.field_of_view_mm == pytest.approx(field_of_view_mm, abs=1)


def test_names_ignore_case_and_spaces():
    assert load_scanner(" TrueBeam-Head ") == scanner_preset("truebeam-head")


def test_an_unknown_name_gets_a_suggestion_and_the_choices():
    with pytest.raises(InputError, match="Did you mean 'truebeam-thorax'") as refusal:
        load_scanner("truebeam-torax")
    assert refusal.value.reason == "UNKNOWN_SCANNER"
    assert all(name in refusal.value.message for name in scanner_names())


def test_a_preset_is_never_a_path(tmp_path):
    (tmp_path / "own.toml").write_text(THORAX, "utf-8")
    with pytest.raises(InputError, match="Unknown scanner"):
        scanner_preset(str(tmp_path / "own"))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml"):
        load_scanner(tmp_path / "absent.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_users_file_reads_as_the_preset_does(tmp_path, encoding):
    (tmp_path / "own.toml").write_text(THORAX, encoding, newline="\r\n")
    assert load_scanner(tmp_path / "own.toml") == scanner_preset("truebeam-thorax")


@pytest.mark.parametrize(
    ("line", "faulty", "named"),
    [
        ("source_detector_mm = 1500", "source_detector_mm = 900", "must exceed source_axis_mm"),
        ("source_axis_mm = 1000", "source_axis_mm = nan", "source_axis_mm"),
        ("source_axis_mm = 1000", "", "source_axis_mm"),
        ("offset_mm = 160", "offset_mm = 260", "cover the central ray"),
        ("offset_mm = 160", "ofset_mm = 160", "ofset_mm"),
        ("arc_deg = 360", "arc_deg = 220", "half-fan scan needs a full turn"),
        ("kvp = 125", "kvp = 145", "between 40 and 140"),
        ("current_ma = 15", "current_ma = 5", "outside the tube's range"),
        ("pulse_ms = 20", "pulse_ms = 80", "time of one frame"),
        ("[-1.48, 1.88,", "[1.88, -1.48,", "must rise"),
        ("[-1.48, 1.88,", "[1.88,", "same number of values"),
        ("format_version = 1", "format_version = 2", "format_version"),
        ("[tube]", "[tube", "line"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(tmp_path, line, faulty, named):
    assert line in THORAX
    (tmp_path / "own.toml").write_text(THORAX.replace(line, faulty), "utf-8")
    with pytest.raises(InputError, match=named):
        load_scanner(tmp_path / "own.toml")


@pytest.mark.parametrize(
    ("name", "arc_deg", "named"),
    [("truebeam-head", -190, "180 plus the fan angle, 195.1"), ("diagnostic-ct", 300, "helix")],
)
def test_a_changed_protocol_is_checked_too(name, arc_deg, named):
    with pytest.raises(InputError, match=named):
        scanner_preset(name).with_protocol(arc_deg=arc_deg)


@pytest.mark.parametrize(
    ("energies_kev", "fluence"),
    [((60, 70), (0, 0)), ((0.06, 0.07), (1, 1)), ((6e4, 7e4), (1, 1)), ((60, 140), (3, 1))],
    ids=["no photons", "MeV", "eV", "a higher voltage"],
)
def test_a_measured_spectrum_must_fit_the_voltage(energies_kev, fluence):
    scanner = scanner_preset("truebeam-thorax")
    piled_up = scanner.tube.changed(spectrum_kev=(60, 140), spectrum_fluence=(99, 1))
    assert scanner.changed(tube=piled_up).tube == piled_up
    tube = scanner.tube.changed(spectrum_kev=energies_kev, spectrum_fluence=fluence)
    with pytest.raises(InputError, match="between 8 keV and kvp"):
        scanner.changed(tube=tube)
