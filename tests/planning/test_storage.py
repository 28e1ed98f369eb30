"""Stored plans, and replans from them."""

import copy
import hashlib
import json
import zipfile

import numpy as np
import pytest
from google.protobuf import json_format

from ffmservice import CouchPose, InputError, load_plan, plan, replan, save_plan
from ffmservice.export.schedule import read_schedule, schedule_digest, to_program, write_schedule
from ffmservice.planning.packing import pack, unpack
from tests.devices.random_devices import assert_playable
from tests.planning.rig import coarse, noise_hu, plain, thorax


@pytest.fixture
def folder(tmp_path):
    save_plan(plain(), tmp_path)
    return tmp_path


@pytest.mark.parametrize("device", ["wedge", "ideal"])
def test_a_stored_plan_opens_whole(tmp_path, device):
    made = plain(device)
    save_plan(made, tmp_path)
    again = load_plan(tmp_path)
    assert (again.schedule, again.summary) == (made.schedule, made.summary)
    assert again.options == made.options
    assert again.exposure().fluence == pytest.approx(made.fields["fluence"], rel=1e-5)
    assert again.exposure().organ_doses_mgy == pytest.approx(
        made.summary["scans"]["plan"]["organ_doses_mgy"], rel=1e-3
    )


@pytest.mark.parametrize("name", ["summary.json", "schedule.json", "fields.npz", "patient.npz"])
def test_a_file_cut_short_is_named_as_damage(folder, name):
    path = folder / name
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError):
        _ = load_plan(folder).fields


def test_a_later_format_asks_for_an_upgrade(folder):
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps({**summary, "format_version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        load_plan(folder)


@pytest.mark.slow
def test_a_replan_is_as_good_as_a_plan_from_nothing_and_its_dose_as_true(folder):
    couch = CouchPose(lateral_mm=8, longitudinal_mm=-5, vertical_mm=6)
    today = replan(load_plan(folder), couch)
    # Head first and supine, the room's X, Y, Z are the patient's +x, +z, −y.
    isocenter_mm = np.add(plain().summary["isocenter_mm"], (-8, 6, 5))
    assert today.summary["isocenter_mm"] == pytest.approx(isocenter_mm)
    assert today.schedule.context.couch.lateral_mm == 8
    assert_playable(to_program(today.schedule))
    anew = plan(thorax(), coarse(isocenter_mm=tuple(isocenter_mm), couch=couch))
    assert noise_hu(today) == pytest.approx(noise_hu(anew), rel=0.01)
    assert anew.exposure(today.program).effective_dose_msv == pytest.approx(
        today.summary["effective_dose_msv"], rel=0.02
    )


@pytest.mark.parametrize(
    ("turn", "reused"), [("roll_deg", True), ("pitch_deg", False), ("rotation_deg", False)]
)
def test_a_turn_that_tilts_the_field_simulates_the_scatter_again(turn, reused):
    today = replan(plain(), CouchPose(**{turn: 2}))
    assert (today._model.transport is plain()._model.transport) == reused


def test_a_couch_turned_far_needs_a_new_pilot():
    with pytest.raises(InputError, match="new pilot"):
        replan(plain(), CouchPose(rotation_deg=40))


def test_a_plan_from_disk_replans_as_the_one_in_memory(folder):
    couch = CouchPose(lateral_mm=4, vertical_mm=-3)
    stored = load_plan(folder)
    assert replan(stored, couch).schedule == replan(plain(), couch).schedule
    transport = stored._model.transport
    assert transport.scatter_kernel.per_collision is transport.stored_scatter


def test_the_patient_comes_back_bit_for_bit_from_a_much_smaller_file(folder):
    before, after = (each._model.transport for each in (plain(), load_plan(folder)))

    def arrays(transport):
        anatomy = transport.anatomy
        maps = anatomy.hu.values, anatomy.body, anatomy.mass_kg, anatomy.effective_sv_per_j
        organs = [array for organ in anatomy.organs.values() for array in vars(organ).values()]
        return [*maps, *organs, *map(np.asarray, transport.dose_model.to_arrays().values())]

    for one, other in zip(arrays(before), arrays(after), strict=True):
        assert (one.dtype, one.shape, one.tobytes()) == (other.dtype, other.shape, other.tobytes())
    raw_bytes = sum(array.nbytes for array in arrays(before))
    assert (folder / "patient.npz").stat().st_size < raw_bytes / 2


def test_packing_keeps_odd_arrays(tmp_path):
    noise = np.random.default_rng(0).normal(size=(40, 50, 21))
    arrays = {
        "turned": noise.T,
        "sparse": np.where(noise > 1, np.nan, np.where(noise < -1, -0.0, 0)).astype(np.float16),
        "zeros": np.zeros(70_001, np.int32),
        "empty": np.zeros((0, 3)),
        "mask": noise > 0,
    }
    (tmp_path / "packed.npz").write_bytes(pack(arrays))
    again = unpack(tmp_path / "packed.npz")
    assert again.keys() == arrays.keys()
    for name, array in arrays.items():
        assert (again[name].shape, again[name].tobytes()) == (array.shape, array.tobytes())


def test_a_patient_file_of_format_1_still_replans(folder):
    arrays = unpack(folder / "patient.npz") | {"mass_kg": plain()._model.anatomy.mass_kg}
    header = json.loads(arrays["header"].tobytes()) | {"format_version": 1}
    del header["origin"], arrays["detector_scatter"]
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    (folder / "patient.npz").unlink()  # it may be a link
    np.savez(folder / "patient.npz", **arrays)
    couch = CouchPose(lateral_mm=4)
    assert replan(load_plan(folder), couch).schedule == replan(plain(), couch).schedule


def test_numpy_alone_reads_the_fields(folder):
    with np.load(folder / "fields.npz") as stored:
        np.testing.assert_equal(dict(stored), plain().fields)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fields.npz", "patient.npz"])
def test_a_changed_byte_in_an_array_is_named_as_damage(folder, name):
    whole = (folder / name).read_bytes()
    with zipfile.ZipFile(folder / name) as archive:
        members = sorted(archive.infolist(), key=lambda member: member.compress_size)[-12:]
    (folder / name).unlink()  # it may be a link
    for member in members:
        for offset in (130, member.compress_size // 2):
            changed = bytearray(whole)
            changed[member.header_offset + offset] ^= 0x55
            (folder / name).write_bytes(changed)
            with pytest.raises(InputError, match="damaged"):
                _ = load_plan(folder).fields


@pytest.mark.parametrize("odd", [0.0, -0.0, 1e-300, float("nan"), float("inf")])
def test_a_schedule_has_the_digest_and_the_file_of_protobufs_own_json(odd, tmp_path):
    schedule = copy.deepcopy(plain().schedule)
    schedule.frames[1].pulse_ms = schedule.frames[2].controls_mm[0] = odd
    schedule.frames[3].Clear()
    schedule.ClearField("digest")
    fields = json_format.MessageToDict(schedule, preserving_proto_field_name=True)
    text = json.dumps(fields, sort_keys=True, separators=(",", ":"))
    schedule.digest = hashlib.sha256(text.encode()).hexdigest()
    assert schedule_digest(schedule) == schedule.digest
    write_schedule(schedule, path := tmp_path / "schedule.json")
    assert json.loads(path.read_text()) == json_format.MessageToDict(
        schedule, preserving_proto_field_name=True, always_print_fields_with_no_presence=True
    )
    assert read_schedule(path).digest == schedule.digest
    path.write_text(json_format.MessageToJson(schedule))  # in camel case
    assert read_schedule(path).digest == schedule.digest
