"""A Pioneer 3-DX with a forward camera, driven through a scene."""

import math
from collections.abc import Callable
from dataclasses import replace

import cv2
import numpy as np

from ptam_robot.experiments.simulation.drive import Drive
from ptam_robot.experiments.simulation.renderer import Renderer
from ptam_robot.experiments.simulation.scenes import SCENES, TEXTURES, Scene
from ptam_robot.experiments.simulation.textures import make_textures
from ptam_robot.geometry.camera import Camera
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Mount, Rig, Stereo
from ptam_robot.support.errors import InputError

_FPS = 20.0
_FOCAL_PX = round(320 / math.tan(math.radians(65 / 2)), 2)
_CAMERA = Camera("radtan", (640, 480), (_FOCAL_PX, _FOCAL_PX, 321.5, 238.0), (-0.12, 0.03, 0.0004, -0.0003))
_MOUNT = Mount((0.12, 0.0, 0.45), (0.0, 8.0, 0.0))
_BASELINE_M = 0.12
_BLUR_PX, _NOISE_GREYS = 0.6, 2.0
_WORLD, _IMAGES, _WHEELS, _GYRO = range(4)  # each has its own random numbers, so one never changes another


def find_scene(scene: str) -> Callable[[np.random.Generator], Scene]:
    if scene not in SCENES:
        raise InputError(f"unknown scene {scene!r}; use one of {', '.join(SCENES)}")
    return SCENES[scene]


class Simulator:
    """Everything follows from the scene and the seed, and frames may be asked for in any order."""

    def __init__(
        self,
        scene: str | Scene,
        seed: int = 0,
        stereo: Stereo | bool = False,
        camera: Camera = _CAMERA,
        fps: float = _FPS,
    ) -> None:
        self._seed = seed
        rng = self._random(_WORLD)
        self._scene = find_scene(scene)(rng) if isinstance(scene, str) else scene
        self.boxes, self.drive = self._scene.boxes[:, :2], Drive(self._scene.route, rng)
        textures = make_textures(rng, TEXTURES)
        self._renderer = Renderer(camera, textures)
        self._right_renderer = Renderer(stereo.camera, textures) if isinstance(stereo, Stereo) else self._renderer
        self._exposure_phases = rng.uniform(0, 2 * np.pi, 2)
        self.rig = Rig(camera, _MOUNT, fps=fps)
        if stereo:
            self.rig = replace(self.rig, stereo=Stereo(camera, (_BASELINE_M, 0.0, 0.0)) if stereo is True else stereo)
        self.timestamps = np.arange(int(self.drive.duration_s * fps) + 1) / fps

    def T_world_camera(self, frame: int) -> Array:
        return self.drive.T_world_robot(self.timestamps[frame]) @ _MOUNT.T_robot_camera

    def image(self, frame: int, right: bool = False) -> Array:
        return self.view(self.T_world_camera(frame), self.timestamps[frame], frame, right)

    def view(self, pose: Array, time: float, frame: int, right: bool = False) -> Array:
        """From any `pose` of the left camera. The `frame` chooses the noise."""
        scene = self._scene
        if right:
            assert self.rig.stereo is not None
            pose = pose @ self.rig.stereo.T_left_right
        waves = np.sin(2 * np.pi * time / np.array([9.0, 2.3]) + self._exposure_phases)
        renderer = self._right_renderer if right else self._renderer
        light = cv2.GaussianBlur(renderer.render(pose, scene.boxes_at(time)).astype(np.float32), (5, 5), _BLUR_PX)
        noise = self._random(_IMAGES, frame, right).standard_normal(light.shape, np.float32)
        exposure = 0.0 if scene.dark_s[0] <= time < scene.dark_s[1] else float(np.exp(waves @ [0.2, 0.06]))
        return np.clip(exposure * light + _NOISE_GREYS * noise + 0.5, 0, 255).astype(np.uint8)

    def odometry(self) -> Array:
        return self.drive.odometry(self._random(_WHEELS))

    def gyro(self) -> Array:
        return self.drive.gyro(self._random(_GYRO))

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, *stream])
