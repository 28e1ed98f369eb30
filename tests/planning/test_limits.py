"""Goals and constraints, on free bins and on a device's controls, in both clinical engines."""

import numpy as np
import pytest

from ffmservice import InfeasibleError, plan
from ffmservice.export.schedule import to_program
from ffmservice.geometry.resampling import resample
from tests.devices.random_devices import assert_playable
from tests.planning.rig import coarse, noise_hu, organ_mgy, plain, planned, scene, thorax

DEVICES = pytest.mark.parametrize("device", ["wedge", "ideal"])


def hottest_mgy(made):
    return made.dose_map_mgy().values.max()


def counts_per_mm2(made):
    return made.fields["fluence"] * made.fields["transmission"] / scene().beam.counts(1.0)


MEASURES = {
    "organ_mean_mgy": lambda made: organ_mgy(made, "Heart"),
    "voxel_max_mgy": hottest_mgy,
    "total_photons": lambda made: made.fields["fluence"].sum(),
    "total_mas": lambda made: made.summary["total_mas"],
    "ceiling_photons_per_mm2": lambda made: counts_per_mm2(made).max(),
    "max_bin_share": lambda made: (made.fields["fluence"] / scene().beam.full_fluence).max(),
}


def tighter(device, names, share=0.7):
    """Limits at a share of what the plan takes without them, as options and as numbers."""
    values = {name: share * float(MEASURES[name](plain(device))) for name in names}
    regions = {"organ_mean_mgy": "Heart", "voxel_max_mgy": "body"}
    return {k: {regions[k]: v} if k in regions else v for k, v in values.items()}, values


@pytest.mark.slow
@DEVICES
@pytest.mark.parametrize("name", MEASURES)
def test_a_limit_binds_and_costs_less_than_turning_the_tube_down(device, name):
    limits, values = tighter(device, [name])
    made = planned(device=device, limits=limits)
    # Free bins keep a tube load by a cap on the current, which most views do not reach.
    least = 0 if (device, name) == ("ideal", "total_mas") else 0.9
    assert least < MEASURES[name](made) / values[name] <= 1.0001
    assert 0.995 < (noise_hu(made) / noise_hu(plain(device))) ** 2 < 0.97 / 0.7


@pytest.mark.slow
@DEVICES
@pytest.mark.parametrize("refine", [False, True])
def test_all_limits_hold_together(device, refine):
    slow = {"voxel_max_mgy"} if refine and device == "ideal" else set()
    limits, values = tighter(device, [name for name in MEASURES if name not in slow], 0.8)
    limits["floor_photons_per_mm2"] = 200
    made = planned(device=device, limits=limits, refine=refine)
    assert {k: v for k, v in values.items() if MEASURES[k](made) > 1.0001 * v} == {}
    given = (
        scene().beam.protocol.fluence
        * scene().beam.protocol.transmission
        / scene().beam.counts(1.0)
    )
    assert (counts_per_mm2(made) / np.minimum(200, given)).min() > 0.95
    if device == "wedge":
        assert_playable(to_program(made.schedule))


@DEVICES
def test_the_least_share_lifts_the_darkest_bin(device):
    def darkest(made):
        return (made.fields["fluence"] / scene().beam.full_fluence).min()

    least = 3 * darkest(plain(device))
    assert darkest(planned(device=device, limits={"min_bin_share": least})) > 0.95 * least


@DEVICES
@pytest.mark.parametrize(
    ("changes", "clashing", "innocent"),
    [
        ({"dose_msv": 1e-4}, ["floor", "0.0001 mSv"], "total"),
        (
            {"limits": {"organ_mean_mgy": {"Heart": 0.01}, "min_bin_share": 0.002}},
            ["'Heart'"],
            "mSv",
        ),
        (
            {"goal": "least-dose", "limits": {"organ_mean_mgy": {"PTV": 0.3}}},
            ["noise", "'PTV'"],
            "ceiling",
        ),
    ],
)
def test_limits_that_clash_are_named(device, changes, clashing, innocent):
    with pytest.raises(InfeasibleError) as caught:
        planned(device=device, **changes)
    assert [word for word in clashing if word not in caught.value.message] == []
    assert innocent not in caught.value.message


@pytest.mark.slow
@DEVICES
@pytest.mark.parametrize(("reconstruction", "ratio"), [("stock", None), ("statistical", 0.8)])
def test_least_dose_meets_the_noise_and_saves_what_least_noise_gains(device, reconstruction, ratio):
    made = planned(
        device=device, goal="least-dose", noise_ratio=ratio, reconstruction=reconstruction
    )
    ratio = ratio or 1
    assert 0.99 < noise_hu(made) / noise_hu(made, "protocol") / ratio <= 1.0001
    usual = plain(device, reconstruction).summary
    expected_msv = usual["effective_dose_msv"] / usual["gain"]["protocol"] / ratio**2
    assert made.summary["effective_dose_msv"] == pytest.approx(expected_msv, rel=0.05)


@pytest.mark.slow
def test_half_the_dose_doubles_the_variance():
    half = planned(dose_msv=plain().summary["effective_dose_msv"] / 2)
    assert (noise_hu(half) / noise_hu(plain())) ** 2 == pytest.approx(2, rel=0.03)


@pytest.mark.slow
@DEVICES
def test_least_peak_noise_lowers_the_noisiest_voxel(device):
    lung = next(each for each in thorax().structures if each.name == "Lung_R").coverage

    def peak_hu(goal):
        options = coarse(roi="Lung_R", goal=goal, device=device, scatter=False, roi_share=1)
        noise = plan(thorax(), options.changed(scan_range_mm=scene_range)).noise_map_hu()
        return np.nanmax(noise.values[resample(lung, noise.grid) > 0.5])

    middle_mm = thorax().isocenters[0].position_mm[2]
    scene_range = middle_mm - 50, middle_mm + 50
    assert peak_hu("least-peak-noise") < 0.97 * peak_hu("least-noise")
