import shutil
from types import SimpleNamespace

import pytest

from ffmservice.service.store.store import Store
from ffmsim.controllers.launch import launch_controller
from ffmsim.files.patient import write_case
from ffmsim.phantoms import phantom
from tests.service.rig import STALL_AT, options, serving


@pytest.fixture(scope="session")
def thorax(tmp_path_factory):
    """A folder of DICOM files."""
    folder = tmp_path_factory.mktemp("inputs") / "Jane-Roe"
    folder.mkdir()
    return write_case(phantom("thorax", voxel_mm=10), folder)


@pytest.fixture(scope="session")
def rig(tmp_path_factory):
    """One server that most tests share, for a worker takes seconds to start."""
    with (
        launch_controller("wedge") as controller,
        serving(
            tmp_path_factory.mktemp("data"),
            controllers={"room": {"address": controller.address, "lease_s": 30}},
            dicom={"listen": "127.0.0.1:0", "allowed_ae_titles": ["PLANNING"]},
            metrics_listen="127.0.0.1:0",
            quotas={"queued_jobs": 3},
            log_level="debug",
        ) as shared,
    ):
        yield shared


@pytest.fixture
def stalling():
    """A controller that plays STALL_AT frames, and then waits with the beam on."""
    with launch_controller("wedge", "--fault", f"stall@{STALL_AT}") as controller:
        yield controller


@pytest.fixture(scope="session")
def planned(rig, thorax):
    """A case and a plan on the shared server. Tests may approve the plan, but not delete it."""
    case = rig.client.upload(thorax)
    return SimpleNamespace(case=case, plan=rig.client.plan(case.id, options()))


@pytest.fixture(scope="session")
def stocked(tmp_path_factory, rig, planned):
    """Gives data folders that hold that case and plan, unapproved, without planning again."""

    def stock():
        store = Store(tmp_path_factory.mktemp("stocked"))
        for kind, records, message in (
            ("cases", store.cases, planned.case),
            ("plans", store.plans, planned.plan),
        ):
            folder, undrawn = f"{kind}/{message.id}", shutil.ignore_patterns("report.html")
            shutil.copytree(rig.data_dir / folder, store.root / folder, ignore=undrawn)
            records.put(message.id, message)
        store.add_schedule(
            planned.plan.id, rig.client.schedule(planned.plan.id).SerializeToString()
        )
        store.close()
        return store.root

    return stock
