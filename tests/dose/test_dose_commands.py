import json

import numpy as np
import pytest

from ffmservice.core.errors import InputError
from ffmservice.dose.ctdi import calibrated, simulate_ctdi
from ffmservice.dose.phantom_run import run_phantom_file
from ffmservice.geometry.scanner import load_scanner, scanner_preset
from ffmservice.physics.spectrum import tube_spectrum
from tests.support import ffm

TISSUE = {"density_g_cm3": 1.03, "mass_fractions": {"H": 0.105, "C": 0.256, "N": 0.027, "O": 0.612}}
LABELS = np.zeros((4, 6, 8), int)
LABELS[:2, :, 4:], LABELS[2:, :, 4:], LABELS[:, :, :2] = 3, 700, 9


def scene(folder, array=LABELS, **changes):
    np.save(folder / "phantom.npy", array)
    (folder / "spectrum.csv").write_text("keV,relative_fluence\n0.25,0\n40,1\n80,3\n900,0\n")
    values = {
        "labels": "phantom.npy",
        "voxel_mm": [10, 20, 30],
        "materials": dict.fromkeys(("3", "9", "700"), TISSUE),
        "spectrum": "spectrum.csv",
        "source_mm": [600, 0, 0],
        "field_mm": [100, 30],
        "photons": 50000,
    }
    (folder / "scene.json").write_text(json.dumps(values | changes))
    return folder / "scene.json"


def test_ffm_dose_prints_each_label(tmp_path):
    done = ffm("dose", scene(tmp_path))
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    ev, error = result["ev_per_photon"], result["standard_error"]
    assert set(ev) == set(error) == {"3", "9", "700"}
    assert abs(ev["3"] - ev["700"]) < 6 * error["3"] < 0.1 * ev["3"]
    assert 0 < ev["9"] < ev["3"] / 5
    assert result["emitted_ev_per_photon"] == pytest.approx(70e3, rel=1e-3)


@pytest.mark.parametrize("array", [LABELS.astype(">i2"), LABELS * 1.0, np.asfortranarray(LABELS)])
def test_the_labels_type_and_order_change_nothing(tmp_path, array):
    assert run_phantom_file(scene(tmp_path, array), photons=500) == run_phantom_file(
        scene(tmp_path), photons=500
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"labels": "absent.npy"}, "Cannot read"),
        ({"labels": "spectrum.csv"}, "numpy.save"),
        ({"array": np.zeros((3, 3))}, r"\[z, y, x\]"),
        ({"array": np.full((1, 1, 1), np.nan)}, "Label nan"),
        ({"materials": {"3": TISSUE}}, "Label 9 has no entry"),
        ({"materials": {"3": TISSUE | {"mass_fractions": {"H": 0.5}}}}, "add up to 0.5"),
        ({"array": LABELS * 0, "materials": {"3": TISSUE | {"mass_fractions": {"Xx": 1}}}}, "Xx"),
        ({"spectrum": 56400}, "in keV"),
        ({"source_mm": [0, 0, 0]}, "origin"),
        ({"voxel_mm": [1, 0, 1]}, "voxel_mm"),
        ({"photons": 10**15}, "photons"),
        ({"fotons": 1}, "Did you mean 'photons'"),
    ],
)
def test_a_bad_scene_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        run_phantom_file(scene(tmp_path, **changes))


def test_the_index_of_a_thin_rod_is_near_the_air_kerma():
    """At 500 keV a 50 mm rod scatters in about as much as it attenuates."""
    base = scanner_preset("truebeam-spotlight").with_protocol(ctdi_phantom_mm=50)
    tube = base.tube.changed(max_kvp=500, spectrum_kev=(500,), spectrum_fluence=(1,))
    no_bowtie = {"fan_angle_deg": [0], "thickness_mm": [0]}
    scanner = base.changed(tube=tube, bowtie=no_bowtie, protocol=base.protocol.changed(kvp=500))
    per_cm2 = tube_spectrum(scanner).photons.sum() * 750 / 100**2
    cm2_per_g = 0.02966  # NIST's energy absorption in air
    free_air_mgy = per_cm2 * 500 * 1.602e-16 * cm2_per_g * 1e6
    wide, narrow = (simulate_ctdi(scanner, mm, 600_000).weighted_mgy for mm in (120, 10))
    assert 0.85 < wide / free_air_mgy < 1
    assert narrow == pytest.approx(wide, rel=0.04)


def test_calibration_writes_a_scanner_that_gives_the_measured_index(tmp_path):
    out = tmp_path / "room.toml"
    arguments = "ctdi", "truebeam-head", "--measured-mgy", 3.0, "--out", out, "--json"
    result = json.loads(ffm(*arguments).stdout)
    assert result["weighted_mgy"] == pytest.approx(3.0, rel=0.25)
    written = load_scanner(out)
    assert written == calibrated(scanner_preset("truebeam-head"), result["weighted_mgy"], 3.0)
    assert simulate_ctdi(written, histories=500_000).weighted_mgy == pytest.approx(3.0, rel=0.03)
    again = ffm(*arguments)
    assert again.returncode == 2
    assert "--overwrite" in again.stderr


@pytest.mark.parametrize("measured_mgy", [0, -1, 1620, float("nan")])
def test_an_implausible_measurement_is_refused(measured_mgy):
    with pytest.raises(InputError, match="Check the unit"):
        calibrated(scanner_preset("truebeam-pelvis"), 18.0, measured_mgy)
