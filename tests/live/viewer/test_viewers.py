import http.client
import socket
import subprocess
from importlib.util import find_spec
from urllib.parse import urlsplit

import cv2
import numpy as np
import pytest

from ptam_robot import InputError, Reading
from ptam_robot.geometry.poses import exp
from ptam_robot.io.pipeline.feed import InputFrame
from ptam_robot.live.viewer import shapes
from ptam_robot.live.viewer.browser import BrowserView
from ptam_robot.system.system import System
from tests.support import COMMAND, command, free_port, lacking, numeric_jacobian, program, until

GREEN, ORANGE, PURPLE = (0, 255, 0), (240, 140, 0), (68, 1, 84)


def pixels_near(picture, rgb):
    return int((np.abs(picture.astype(int) - rgb[::-1]).max(axis=2) < 50).sum())


def test_the_page_shows_matches_map_and_ellipsoids(room, drive, page, tmp_path):
    def screenshot():
        page.screenshot(path=tmp_path / "page.png")
        return cv2.imread(tmp_path / "page.png")

    with BrowserView(str(free_port())) as view, System(room.rig, "hybrid") as system:
        system.findings.report("wheels", 0.0, "the wheels slip: check them")
        for image, time in drive[:80]:
            view(system, InputFrame("", image, time, None), system.track(image, time))
        assert view.url.startswith("http://127.0.0.1:")
        page.goto(view.url)
        page.get_by_text("frames a second").wait_for()
        assert "tracking" in page.inner_text("body") and "in metres" in page.inner_text("body")
        page.get_by_text("of free floor").wait_for()
        assert "Warning (wheels): the wheels slip: check them" in page.inner_text("body")
        until(lambda: (shot := screenshot()).any() and min(pixels_near(shot, c) for c in (GREEN, ORANGE, PURPLE)) > 100)
    assert all(url.startswith((view.url, "data:", "blob:")) for url in page.requests)


def status(url, path, websocket, **headers):
    connection = http.client.HTTPConnection("127.0.0.1", url.port, timeout=60)
    if websocket:
        headers |= {"Upgrade": "websocket", "Connection": "Upgrade", "Sec-WebSocket-Version": "13"}
        headers |= {"Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA=="}
    connection.request("GET", path, headers=headers)
    try:
        return connection.getresponse().status
    finally:
        connection.close()


@pytest.mark.parametrize(("websocket", "welcome"), [(False, 200), (True, 101)], ids=["page", "socket"])
def test_only_the_printed_address_opens_the_view_and_never_for_another_site(websocket, welcome):
    with BrowserView(str(free_port())) as view, BrowserView(str(free_port())) as other:
        url = urlsplit(view.url)
        for host in (url.netloc, "localhost:9000", f"{socket.gethostname()}:{url.port}", "[::1]:80"):
            assert status(url, url.path, websocket, Host=host, Origin=f"http://{host}") == welcome
        for path in ("/", "/index.html", url.path[:-2], url.path[:-1] + "x/", urlsplit(other.url).path):
            assert status(url, path, websocket) == 403
        for origin in ("https://site.example", "null", f"http://127.0.0.1:{url.port + 1}"):
            assert status(url, url.path, websocket, Origin=origin) == 403
        for host in (f"site.example:{url.port}", "127.0.0.1.site.example", "["):
            assert status(url, url.path, websocket, Host=host, Origin=f"http://{host}") == 403


def test_run_serves_the_view_and_still_ends(recording, tmp_path):
    done = command(
        "run", recording, "--out", tmp_path, "--view", "--view-address", free_port(), stdin=subprocess.DEVNULL
    )
    assert done.returncode == 0 and "Watch at http://127.0.0.1:" in done.stderr and "viser" not in done.stdout
    with pytest.raises(InputError, match="no port"):
        BrowserView("127.0.0.1:web")


def test_an_ellipsoid_is_the_landmarks_uncertainty_in_the_world():
    def place(v):
        return (
            pose @ [v[0] * np.cos(v[2]) * np.sin(v[1]), -v[0] * np.sin(v[2]), v[0] * np.cos(v[2]) * np.cos(v[1]), 1]
        )[:3]

    pose, seen, P = exp(np.arange(6.0)), np.array([3, 0.4, -0.2]), np.diag([0.04, 1e-4, 4e-4])
    reading = Reading(
        T_previous_camera=pose, motion_covariance=None, landmarks=[0], range_bearing=seen[None], covariance=P[None]
    )
    (centre,), (covariance,) = uncertainties = shapes.landmark_uncertainties(reading, pose)
    J, offsets = numeric_jacobian(place, seen), shapes.ellipsoids(*uncertainties).reshape(-1, 3) - centre
    assert centre == pytest.approx(place(seen)) and covariance == pytest.approx(J @ P @ J.T)
    assert (offsets @ np.linalg.inv(covariance) * offsets).sum(axis=1) == pytest.approx(9)


def test_a_saved_map_opens_in_open3d(mapped, tmp_path):
    if not find_spec("open3d"):
        lacking("open3d")
    mapped.slam.save_map(tmp_path / "map.npz")
    screen = [program("xvfb-run"), "-a", "-s", "-screen 0 1280x800x24"]
    done = subprocess.run(
        [*screen, *COMMAND, "view", tmp_path, "--screenshot", tmp_path / "map.png"], capture_output=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    picture = cv2.imread(tmp_path / "map.png")
    assert pixels_near(picture, PURPLE) > 1000 and pixels_near(picture, (90, 120, 200)) > 300
