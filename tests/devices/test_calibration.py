import numpy as np
import pytest

from ffmservice.core.errors import InputError
from ffmservice.devices.calibration import read_device_settings
from ffmservice.devices.conformance import sweep
from ffmservice.devices.registry import create_device
from ffmservice.export.schedule import to_program, to_schedule
from ffmservice.geometry.case import Patient
from ffmservice.geometry.couch import CouchPose
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.physics.materials import material
from ffmservice.physics.spectrum import Spectrum

SCANNER = scanner_preset("truebeam-thorax")
ENERGIES_KEV = np.arange(10.0, 125)
SPECTRUM = Spectrum(ENERGIES_KEV, np.exp(-(((ENERGIES_KEV - 60) / 25) ** 2)))
BROAD = "level,kVp,transmission\n0,120,1\n12,120,0.0025\n0,130,1\n12,130,0.04\n"


def wedge_with(folder, table, encoding="utf-8"):
    (folder / "measured.csv").write_text(table, encoding=encoding)
    (folder / "wedge.toml").write_text('calibration = "measured.csv"', encoding=encoding)
    return create_device("wedge", SCANNER, read_device_settings(folder / "wedge.toml"))


def test_an_iron_wedge_calibrated_with_copper_behaves_as_copper(tmp_path):
    rows = [
        f"{level},{kev},{np.exp(-level * material('Cu').attenuation_per_mm(kev))}"
        for kev in (130, 30, 40, 50, 60, 80, 100)
        for level in (0, 3, 12)
    ]
    measured = wedge_with(tmp_path, "\n".join(["level,keV,transmission", *rows]))
    copper, levels = create_device("wedge", SCANNER, {"material": "Cu"}), np.array([0, 0.3, 1, 5])
    found, expected = (device.transmitted(levels, SPECTRUM) for device in (measured, copper))
    assert found.sum(axis=1) == pytest.approx(expected.sum(axis=1), rel=0.01)
    assert found @ ENERGIES_KEV == pytest.approx(expected @ ENERGIES_KEV, rel=0.01)


def test_a_table_of_whole_spectra_sets_the_count_and_keeps_the_hardening(tmp_path):
    levels = np.array([0.0, 6, 12])
    found = wedge_with(tmp_path, BROAD).transmitted(levels, SPECTRUM)
    modelled = create_device("wedge", SCANNER).transmitted(levels, SPECTRUM)
    assert found.sum(axis=1) / SPECTRUM.photons.sum() == pytest.approx([1, 0.1, 0.01])
    assert found[2] / found[2].sum() == pytest.approx(modelled[2] / modelled[2].sum())


def test_a_spreadsheets_table_gives_the_same_settings(tmp_path):
    saved = "Bench, 3 May\r\n\r\n" + BROAD.replace(",", ";").replace(".", ",").upper()
    digest = wedge_with(tmp_path, saved, "utf-16").settings.digest()
    assert digest == wedge_with(tmp_path, BROAD).settings.digest()


def test_the_table_travels_in_the_schedule(tmp_path):
    device = wedge_with(tmp_path, BROAD)
    schedule = to_schedule(sweep(device), Patient(), CouchPose(), "stock")
    assert to_program(schedule).device.settings == device.settings
    assert schedule.context.device_digest != create_device("wedge", SCANNER).settings.digest()


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (BROAD.replace("12,1", "10,1"), "covers levels 0 to 10"),
        (BROAD.replace("130", "110"), "covers kVp 110 to 120"),
        (BROAD.replace("0.04", "4"), "line 5"),
        (BROAD.replace("0.04", "1"), "level 12 must transmit less"),
        (BROAD + "12,130,0.03\n", "exactly one row"),
        (BROAD.replace("0,130,1\n", ""), "exactly one row"),
        ("level,transmission\n0,1\n12,0.1", "keV for single energies"),
        (BROAD.replace("kVp", "keV"), "covers keV 120 to 130"),
    ],
)
def test_a_table_that_cannot_serve_is_refused(tmp_path, table, said):
    with pytest.raises(InputError, match=said):
        wedge_with(tmp_path, table)


def test_settings_that_come_as_values_never_open_a_file(tmp_path):
    (tmp_path / "measured.csv").write_text(BROAD)
    with pytest.raises(InputError, match="calibration"):
        create_device("wedge", SCANNER, {"calibration": str(tmp_path / "measured.csv")})


def test_an_empty_settings_file_is_not_taken_for_the_defaults(tmp_path):
    (tmp_path / "wedge.toml").touch()
    with pytest.raises(InputError, match="is empty"):
        read_device_settings(tmp_path / "wedge.toml")
