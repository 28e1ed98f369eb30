"""Folders, zips, stray files and limits."""

import io
import shutil
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest
from pydicom import uid
from pydicom.fileset import FileSet

from ffmservice.core.errors import CancelledError, InputError
from ffmservice.intake import limits
from ffmservice.intake.reader import read_case
from tests.intake import clinic
from tests.intake.clinic import ct_series, read, refused, rtstruct


@pytest.fixture
def folder(tmp_path):
    images = ct_series()
    return clinic.save(tmp_path / "case", images, rtstruct(images))


def pack(path, members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, data in members:
            archive.writestr(name, data)
    return path


def contents(folder, pattern="{}"):
    return [(pattern.format(n), path.read_bytes()) for n, path in enumerate(folder.iterdir())]


def assert_same(case, other):
    assert (case.input_digests, case.warnings) == (other.input_digests, other.warnings)
    np.testing.assert_array_equal(case.ct.values, other.ct.values)
    np.testing.assert_array_equal(case.ct.grid.affine, other.ct.grid.affine)
    assert [s.volume_cc for s in case.structures] == [s.volume_cc for s in other.structures]


def reason(*inputs):
    with pytest.raises(InputError) as caught:
        read_case(inputs)
    return caught.value.reason


def test_order_names_and_packing_do_not_matter(tmp_path, folder):
    expected = read(folder)
    files = sorted(folder.iterdir())
    inner = pack(io.BytesIO(), contents(folder)).getvalue()
    for inputs in (
        files[::-1],
        [folder, *files[:3], folder],
        [pack(tmp_path / "upload", contents(folder, "Müller\\ct 1\\{}.IMA"))],
        [pack(tmp_path / "outer.zip", [("export/inner.zip", inner)])],
    ):
        assert_same(read_case(inputs), expected)


def test_the_digest_follows_the_content(tmp_path, folder):
    other = read(tmp_path / "other", ct_series(field=lambda points: clinic.ramp(points) + 1))
    assert other.input_digests["pilot"] != read(folder).input_digests["pilot"]


def test_stray_files_and_looping_links_are_passed_over(folder):
    expected = read(folder)
    strays = {
        "empty.dcm": b"",
        "notes.txt": b"Export of 3 May",
        "._1.dcm": b"\0\5\x16\7" + bytes(200),
        "thumbs.db": b"\x08\0" + np.random.default_rng(0).bytes(5000),
    }
    for name, data in strays.items():
        (folder / name).write_bytes(data)
    (folder / "loop").symlink_to(folder)
    (folder / "dangling").symlink_to("nowhere")
    report = clinic.instance(uid.BasicTextSRStorage, PatientID="someone else")
    assert_same(read(folder, report), expected)


def test_an_archive_that_is_no_zip_is_named(tmp_path, folder):
    packed = shutil.make_archive(tmp_path / "case", "gztar", folder)
    with pytest.raises(InputError, match=r"Unpack case\.tar\.gz first"):
        read_case([packed])


def test_trailing_zeros_are_not_damage(folder):
    for count, path in enumerate(sorted(folder.iterdir(), key=lambda path: -path.stat().st_size)):
        path.write_bytes(path.read_bytes() + bytes(count))
    assert len(read(folder).structures) == 1


def test_a_dicomdir_stands_for_its_folder(tmp_path):
    study = {"StudyDate": "20260101", "StudyTime": "1200", "StudyID": "1", "SeriesNumber": 1}
    file_set = FileSet()
    for image in ct_series(InstanceNumber=1, **study):
        file_set.add(image)
    file_set.write(tmp_path)
    assert read_case([tmp_path / "DICOMDIR"]).ct.grid.shape[0] == 9


def test_a_zip_writes_nothing(tmp_path, folder):
    members = contents(folder, "../../{}")[:5] + contents(folder, f"{tmp_path}/out{{}}")[5:]
    path = pack(folder.parent / "case.zip", members)
    before = sorted(tmp_path.parent.glob("*")), sorted(tmp_path.rglob("*"))
    assert_same(read_case([path]), read(folder))
    assert (sorted(tmp_path.parent.glob("*")), sorted(tmp_path.rglob("*"))) == before


def test_inputs_that_cannot_be_opened_are_named(tmp_path, folder):
    assert reason(tmp_path / "gone") == "INPUT_MISSING"
    assert reason() == reason(pack(tmp_path / "empty.zip", [])) == "NO_CT"
    path = pack(tmp_path / "case.zip", contents(folder))
    path.write_bytes(path.read_bytes()[:-300])
    assert reason(path) == "ZIP_DAMAGED"
    assert reason(pack(path, contents(folder), zipfile.ZIP_BZIP2)) == "ZIP_UNSUPPORTED"


@pytest.mark.parametrize("kept_bytes", [400, -1000, -1])
def test_a_slice_that_is_cut_short_is_refused_unless_a_whole_copy_is_there(tmp_path, kept_bytes):
    images = ct_series()
    path = tmp_path / "cut.dcm"
    images[4].save_as(path, enforce_file_format=True)
    path.write_bytes(path.read_bytes()[:kept_bytes])
    assert "cut.dcm" in refused("FILE_DAMAGED", tmp_path, images[:4], images[5:])
    assert read(tmp_path, images[4]).ct.grid.shape[0] == 9


def refused_cheaply(*inputs):
    tracemalloc.start()
    try:
        assert reason(*inputs) == "LIMIT_EXCEEDED"
        assert tracemalloc.get_traced_memory()[1] < 20 * 2**20
    finally:
        tracemalloc.stop()


def test_too_many_voxels_are_refused_before_memory_is_taken(tmp_path):
    images = ct_series()
    for image in images:
        image.Rows, image.Columns, image.PixelSpacing = 20000, 20000, [0.02, 0.02]
    refused_cheaply(clinic.save(tmp_path, images))


def test_a_zip_is_refused_by_the_size_that_it_declares(tmp_path):
    path = pack(tmp_path / "case.zip", [(str(index), b"x") for index in range(5)])
    entries = path.read_bytes().split(b"PK\1\2")
    grown = [entry[:20] + struct.pack("<I", 2**32 - 2) + entry[24:] for entry in entries[1:]]
    path.write_bytes(b"PK\1\2".join([entries[0], *grown]))
    refused_cheaply(path)


def test_a_zip_is_refused_by_the_count_that_it_declares(tmp_path):
    with zipfile.ZipFile(tmp_path / "case.zip", "w") as archive:
        archive.writestr("empty", b"")
        archive.filelist *= 70_000
    refused_cheaply(tmp_path / "case.zip")


@pytest.mark.parametrize(
    ("limit", "value"),
    [
        ("MAX_FILES", 9),
        ("MAX_FILE_BYTES", 1000),
        ("MAX_UNPACKED_BYTES", 10_000),
        ("MAX_STRUCTURES", 0),
        ("MAX_CONTOUR_POINTS", 11),
    ],
)
def test_each_limit_is_enforced(monkeypatch, folder, limit, value):
    path = shutil.make_archive(folder, "zip", folder)
    monkeypatch.setattr(limits, limit, value)
    assert reason(path) == "LIMIT_EXCEEDED"


def test_progress_rises_and_can_cancel_at_any_report(folder):
    reports = []
    read_case([folder], progress=lambda stage, done: reports.append(done))
    assert reports == sorted(reports) and 0 <= reports[0] < reports[-1] <= 1
    for last in set(reports):

        def cancel(stage, done, last=last):
            if done == last:
                raise CancelledError("CANCELLED", "Cancelled.")

        with pytest.raises(CancelledError):
            read_case([folder], progress=cancel)
