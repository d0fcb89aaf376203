import os
from pathlib import Path

import pytest
from hypothesis import settings

from ptam_robot.simulation.emulator import Emulator
from ptam_robot.simulation.recorder import write_recording
from ptam_robot.simulation.simulator import Simulator
from ptam_robot.simulation.wires import SocketWire
from tests.late_searches import delay_searches
from tests.support import SMALL, lacking, program, run_slam

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

# The live tests come first, and then the long files, so that the workers finish together.
FIRST = (
    "tests/live/",
    "tests/test_",
    "tests/cli/",
    "tests/keyframe/",
    "tests/calibration/",
    "tests/comparison/",
    "tests/filter_frontend/",
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [*map(item.nodeid.startswith, FIRST), True].index(True))


def pytest_runtest_setup(item):
    """A worker that has left the live tests gives way to those that still run against the clock."""
    if hasattr(os, "nice") and "PYTEST_XDIST_WORKER" in os.environ and not item.nodeid.startswith(FIRST[0]):
        os.nice(max(10 - os.nice(0), 0))


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("PTAM_ROBOT_DATA")
    if not folder:
        pytest.skip("needs the real recordings: set PTAM_ROBOT_DATA to their folder (see datasets/README.md)")
    assert Path(folder).is_dir(), f"PTAM_ROBOT_DATA is {folder}, which is not a folder"
    return Path(folder)


@pytest.fixture(scope="session")
def formats(data):
    """Other tools' files, beside the recordings."""
    return data.parent / "formats" if (data.parent / "formats").is_dir() else lacking("the sample files")


@pytest.fixture(scope="session")
def cases(data):
    """Small inputs that were once misread, beside the recordings."""
    return data.parent / "cases/files" if (data.parent / "cases/files").is_dir() else lacking("the cases' files")


@pytest.fixture
def page():
    """In headless Chromium, which may reach nothing but loopback. `page.requests` lists what it asked for."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--disable-quic", "--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
        flags.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=flags)
        page = browser.new_page(viewport={"width": 1200, "height": 800})
        page.requests = []
        page.on("request", lambda request: page.requests.append(request.url))
        yield page
        browser.close()


@pytest.fixture(params=[0, 2], ids=["at once", "late"])
def search_delay(request, monkeypatch):
    """The number of frames by which the search thread's results are late."""
    if request.param:
        delay_searches(monkeypatch, request.param)
    return request.param


@pytest.fixture(scope="session")
def room():
    return Simulator("room", seed=7)


@pytest.fixture(scope="session")
def small_room():
    return Simulator("room", seed=7, camera=SMALL)


@pytest.fixture
def emulator(small_room):
    with Emulator(small_room, SocketWire()) as running:
        yield running


@pytest.fixture(scope="session")
def drive(room):
    """The first straight and part of a bend, as (image, timestamp)."""
    return [(room.image(frame), room.timestamps[frame]) for frame in range(130)]


@pytest.fixture(scope="session")
def mapped(room, drive):
    return run_slam(room.rig, drive)


@pytest.fixture(scope="session")
def recording(room, tmp_path_factory):
    """A short simulated recording on disk. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("recording")
    write_recording(room, folder, 60, ("camera",), lambda: None)
    return folder
