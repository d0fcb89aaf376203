"""The simulator in real time: a Pioneer on a wire, and its camera as an MJPEG stream on loopback."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from typing import Self

import cv2
import numpy as np

from ptam_robot.estimate import Trajectory
from ptam_robot.experiments.simulation.controller import Chassis, Controller
from ptam_robot.experiments.simulation.simulator import Simulator
from ptam_robot.experiments.simulation.wires import SocketWire, TerminalWire
from ptam_robot.geometry.poses import planar_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.live.pioneer.protocol import Unframer

_TICK_S, _STATUS_TICKS = 0.01, 10


class Emulator:
    """It obeys its client. Once `tour` is set it follows the scene's route instead, as if someone held a joystick."""

    def __init__(
        self, simulator: Simulator, wire: SocketWire | TerminalWire, subclass: str = "p3dx", camera_port: int = 0
    ) -> None:
        assert simulator.rig.mount is not None and simulator.rig.fps
        self._simulator, self.wire, self.chassis = simulator, wire, Chassis(simulator.boxes)
        self._T_robot_camera, self._period_s = simulator.rig.mount.T_robot_camera, 1 / simulator.rig.fps
        self.controller = Controller(self.chassis, subclass)
        self.tour, self.toured, self.watched, self._closing = (threading.Event() for _ in range(4))
        self.plugged = self.filming = True
        self.garble: Callable[[bytes], bytes] = bytes
        self._path: list[tuple[float, ...]] = []
        self._tour_s, self._clock_offset = 0.0, time.time() - time.monotonic()
        self._server = _stream_server(self._jpegs, camera_port)
        self.camera_url = f"http://127.0.0.1:{self._server.server_port}/camera.mjpg"
        self._threads = [
            threading.Thread(target=work, daemon=True) for work in (self._run, lambda: self._server.serve_forever(0.05))
        ]
        for thread in self._threads:
            thread.start()

    def truth(self) -> Trajectory:
        """The camera's poses so far, on the wall clock."""
        path = np.reshape(self._path[:], (-1, 4))
        poses = np.reshape([planar_pose(*pose) for pose in path[:, 1:]], (-1, 4, 4))
        return Trajectory(path[:, 0] + self._clock_offset, poses @ self._T_robot_camera)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._server.shutdown()
        for thread in self._threads:
            thread.join()
        self._server.server_close()
        self.wire.close()

    def _run(self) -> None:
        unframer, began = Unframer(), time.monotonic()
        for tick in count():
            now = began + tick * _TICK_S
            if self._closing.wait(now - time.monotonic()):
                return
            heard = self.wire.read()
            said = b"".join(
                self.controller.take(payload, now) for _, payload in unframer.feed(heard * self.plugged, now)
            )
            self.chassis.step(self._wanted(now), _TICK_S)
            self._path.append((now, *self.chassis.pose))
            if self.controller.is_open and tick % _STATUS_TICKS == 0:
                said += self.controller.status()
            if self.plugged and (said := self.garble(said)):
                self.wire.write(said)

    def _wanted(self, now: float) -> Array:
        if not self.tour.is_set():
            return self.controller.wanted(now)
        self._tour_s += _TICK_S
        if self._tour_s > self._simulator.drive.duration_s:
            self.toured.set()
        return np.array(self._simulator.drive.velocity(self._tour_s))

    def _jpegs(self) -> Iterator[bytes]:
        """Each is rendered ahead, for the moment at which it is sent, so that it is as fresh as a camera's."""
        self.watched.set()
        spent_s = 0.0
        for frame in count():
            began, (speed, turn_rate), wait_s = time.monotonic(), self.chassis.velocity, max(self._period_s, spent_s)
            pose = planar_pose(*self.chassis.pose) @ planar_pose(speed * wait_s, 0, turn_rate * wait_s)
            image = self._simulator.view(pose @ self._T_robot_camera, self._tour_s, frame)
            jpeg = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, 92])[1].tobytes()
            spent_s += 0.3 * (time.monotonic() - began - spent_s)
            if self._closing.wait(began + wait_s - time.monotonic()):
                return
            if self.filming:
                yield jpeg


def _stream_server(jpegs: Callable[[], Iterator[bytes]], port: int) -> ThreadingHTTPServer:
    class Handler(BaseHTTPRequestHandler):
        timeout, disable_nagle_algorithm = 5, True

        def do_GET(self) -> None:
            with suppress(OSError):  # the viewer left
                self.send_response(200)
                self.send_header("Content-Type", "multipart/x-mixed-replace; boundary=frame")
                self.end_headers()
                for jpeg in jpegs():
                    self.wfile.write(
                        b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%b\r\n" % (len(jpeg), jpeg)
                    )

        def log_message(self, format: str, *args: object) -> None:
            pass

    return ThreadingHTTPServer(("127.0.0.1", port), Handler)
