"""A run as it goes, in a browser. The page only shows: nothing comes back from it."""

import io
import logging
import socket
import threading
import time
from collections import deque
from contextlib import redirect_stdout
from typing import Any, Self

import cv2
import numpy as np

from ptam_robot.estimate import Estimate
from ptam_robot.estimation.system import System
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.io.pipeline.feed import InputFrame
from ptam_robot.kernels.arrays import Array
from ptam_robot.live.viewer import shapes
from ptam_robot.map.tables import Snapshot
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError
from ptam_robot.support.extras import needing_extra

_REFRESH_S, _MAP_REFRESH_S = 0.15, 1.0
_MOST_POINTS, _MOST_KEYFRAMES, _IMAGE_WIDTH_PX = 30_000, 400, 480
_LINES = {"keyframes": (90, 120, 200), "path": (220, 20, 60), "camera": (0, 0, 0), "uncertainty": (240, 140, 0)}


class BrowserView:
    """A watcher. The tracker only leaves its latest frame here, and a thread draws it while someone looks."""

    def __init__(self, address: str) -> None:
        with needing_extra("viewer", "--view"):
            import viser

        host, port = _listening_place(address)
        with redirect_stdout(io.StringIO()):  # its banner would land among the poses
            self._server = viser.ViserServer(host, port, "ptam-robot", verbose=False)
        self.url = f"http://{host}:{self._server.get_port()}"
        self._server.gui.configure_theme(show_share_button=False, show_logo=False, control_width="large")
        self._status = self._server.gui.add_markdown("Waiting for the first frame.")
        self._image = self._server.gui.add_image(np.zeros((3, 4, 3), np.uint8), format="jpeg", jpeg_quality=70)
        self._follow = self._server.gui.add_checkbox("Follow", True)
        self._latest: tuple[System, Array, Estimate] | None = None
        self._arrivals: deque[float] = deque(maxlen=30)
        self._mapped: tuple[Snapshot | None, int, float] = (None, 0, 0.0)  # what is drawn of the map, and when
        self._depth, self._points = 1.0, 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="viewer", daemon=True)
        self._thread.start()

    def __call__(self, system: System, frame: InputFrame, estimate: Estimate) -> None:
        self._latest = system, frame.image, estimate
        self._arrivals.append(time.monotonic())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join()
        with redirect_stdout(io.StringIO()):
            self._server.stop()

    def _work(self) -> None:
        drawn = None
        try:
            while not self._closing.wait(_REFRESH_S):
                if (latest := self._latest) and self._server.get_clients():
                    self._draw_map(latest[0], latest[2])
                    if latest is not drawn:
                        self._draw_frame(*(drawn := latest))
        except Exception as error:  # a picture is not worth a run
            logging.getLogger("ptam_robot").warning("the viewer has stopped: %r", error)

    def _draw_map(self, system: System, estimate: Estimate) -> None:
        world, rig, (before, segment, drawn_s) = system.snapshot(), system.rig, self._mapped
        wanted = segment if estimate.T_world_camera is None else estimate.segment
        if (
            (world is before and wanted == segment)
            or not world.keyframes
            or time.monotonic() - drawn_s < _MAP_REFRESH_S
        ):
            return
        self._mapped, self._depth, up = (
            (world, wanted, time.monotonic()),
            shapes.scene_depth(world),
            shapes.up_of(bool(rig.mount)),
        )
        if before is None:
            self._server.scene.set_up_direction(tuple(up))
        cloud, colours = shapes.coloured_cloud(world, wanted, up, _MOST_POINTS)
        self._server.scene.add_point_cloud("/map", cloud, colours, point_size=0.012 * self._depth, precision="float32")
        poses, self._points = shapes.keyframe_poses(world, wanted), len(world.cloud_ids(wanted))
        self._lines("keyframes", shapes.frustums(poses[-_MOST_KEYFRAMES:], rig.camera, 0.04 * self._depth))
        self._lines("path", shapes.polyline(poses[:, :3, 3]), 3)

    def _draw_frame(self, system: System, image: Array, estimate: Estimate) -> None:
        rig, pose, times = system.rig, estimate.T_world_camera, list(self._arrivals)
        rate = (len(times) - 1) / max(times[-1] - times[0], 1e-6) if times else 0
        source = system.scale_source if pose is not None else None
        self._status.content = (
            f"**{estimate.state}** {estimate.reason}\n\n{rate:.0f} frames a second, {estimate.track_ms:.1f} ms each\n\n"
            f"{estimate.matches} matches, {len(system.snapshot().keyframes)} keyframes, {self._points} points\n\n"
            + (f"in metres, from {source}" if source else "scale unknown")
        )
        self._image.image = _with_matches(image, estimate, rig)
        if pose is None or estimate.covariance is None:
            return
        self._lines("camera", shapes.frustums(pose[None], rig.camera, 0.12 * self._depth), 3)
        if estimate.reading:
            centres, covariances = shapes.landmark_doubts(estimate.reading, pose)
            doubts = np.vstack([centres, pose[:3, 3]]), np.vstack([covariances, estimate.covariance[None, :3, :3]])
            self._lines("uncertainty", shapes.ellipsoids(*doubts))
        for client in self._server.get_clients().values() if self._follow.value else ():
            up = shapes.up_of(bool(rig.mount))
            with client.atomic():
                client.camera.position = pose[:3, 3] + self._depth * (1.6 * up - 1.8 * pose[:3, 2])
                client.camera.look_at, client.camera.up_direction = pose[:3, 3] + 0.6 * self._depth * pose[:3, 2], up

    def _lines(self, name: str, segments: Array, width_px: float = 1.5) -> None:
        style: dict[str, Any] = {"thickness": width_px, "thickness_units": "screen"}
        self._server.scene.add_line_segments(f"/{name}", segments, _LINES[name], **style)


def _with_matches(image: Array, estimate: Estimate, rig: Rig) -> Array:
    zoom = _IMAGE_WIDTH_PX / image.shape[1]
    picture = cv2.cvtColor(cv2.resize(image, None, fx=zoom, fy=zoom), cv2.COLOR_GRAY2RGB)
    if estimate._rays is not None and len(estimate._rays):
        u, v = np.nan_to_num(zoom * rig.camera.project(homogeneous(estimate._rays))).astype(int).T[:, :, None, None]
        dot = np.arange(-2, 3)
        picture[(v + dot[:, None]).clip(0, len(picture) - 1), (u + dot).clip(0, picture.shape[1] - 1)] = 0, 255, 0
    return picture


def _listening_place(address: str) -> tuple[str, int]:
    """Checked here, because viser would try port after port for ever."""
    host, _, port = address.rpartition(":") if ":" in address or address.isdecimal() else (address, "", "8080")
    if not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f"--view-address {address}: no port; write HOST:PORT")
    try:
        socket.create_server((host := host or "127.0.0.1", 0)).close()
    except (OSError, UnicodeError):
        raise InputError(
            f"--view-address {address}: this is no address of this machine; use 127.0.0.1 or 0.0.0.0"
        ) from None
    return host, int(port)
