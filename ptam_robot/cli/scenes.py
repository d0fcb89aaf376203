"""The simulated scenes as the commands use them: rendered into a recording, or driven by an emulated robot.

The simulator is imported inside the functions, so that other commands need not compile the renderer.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from ptam_robot.cli.console import note, prepare_kernels, progress_bar
from ptam_robot.evaluation.metrics import score
from ptam_robot.evaluation.reference import resampled
from ptam_robot.io.pipeline.run_folder import check_folder
from ptam_robot.io.pipeline.session import Watcher
from ptam_robot.io.recordings.recording_writer import (
    RECORDING_FILES,
    check_no_other_depth,
    check_no_other_imu,
    has_saved_depth,
    remove_recording,
)
from ptam_robot.io.trajectory_file import read_trajectory, write_trajectory
from ptam_robot.live.frame_buffer import FrameBuffer
from ptam_robot.support.errors import InputError

# The emulated robot moves in a plane, so it drives only in the scenes that have a level floor.
LEVEL_SCENES = ("room", "square", "corridor", "loop", "hazards", "office")
# Fewer poses than this cannot be aligned with the truth.
_MIN_SCORED_POSES = 3


def record_scene(
    scene: str, out: Path, seed: int, sensors: Collection[str], max_frames: int | None, overwrite: bool
) -> int:
    """Render a scene's drive as a recording in `out`, and return its number of frames.

    A recording that was not simulated is never replaced, even with `overwrite`.
    """
    from ptam_robot.simulation.recorder import is_simulated, write_recording
    from ptam_robot.simulation.simulator import Simulator, find_scene

    find_scene(scene)  # This refuses an unknown name before anything is compiled or removed.
    if not is_simulated(out) and any((out / name).exists() for name in RECORDING_FILES):
        raise InputError(f"{out}: it holds a recording that was not simulated; choose another --out")
    if "depth" in sensors:
        check_no_other_depth(out)
    if "imu" in sensors:
        check_no_other_imu(out)
    check_folder(out, (*RECORDING_FILES, "depth.txt") if has_saved_depth(out) else RECORDING_FILES, overwrite)
    prepare_kernels()
    simulator = Simulator(scene, seed, stereo="stereo" in sensors, depth="depth" in sensors, imu="imu" in sensors)
    frames = len(simulator.timestamps[:max_frames])
    remove_recording(out)
    with progress_bar() as bar:
        task = bar.add_task("rendering", total=frames)
        write_recording(simulator, out, frames, sensors, lambda: bar.advance(task))
    return frames


class EmulatedRobot:
    """A Pioneer with a camera in a simulated scene, for `emulate` and `live --emulate`.

    Its attribute `emulator` exists once `running` has been entered.
    """

    def __init__(self, scene: str, seed: int = 0) -> None:
        from ptam_robot.simulation.simulator import Simulator

        if scene not in LEVEL_SCENES:
            raise InputError(f"no Pioneer drives in the scene {scene!r}; use one of {', '.join(LEVEL_SCENES)}")
        prepare_kernels()
        self._simulator = Simulator(scene, seed)
        self.rig = self._simulator.rig

    @contextmanager
    def running(self, out: Path, port: int | None = 0, scored: bool = True) -> Iterator[tuple[str, str]]:
        """Run the emulator during the block, and yield the camera's URL and the robot's address.

        The robot listens on the loopback `port`, on a free one for 0, or on a pseudo-terminal for None. At the end the
        true poses are saved in `out`. If `scored`, the error of the run in that folder is shown too.
        """
        from ptam_robot.simulation.emulator import Emulator
        from ptam_robot.simulation.wires import SocketWire, TerminalWire

        with Emulator(self._simulator, TerminalWire() if port is None else SocketWire(port)) as self.emulator:
            try:
                yield self.emulator.camera_url, self.emulator.wire.address
            finally:
                self._save_truth(out, scored)

    def lap_watcher(self, buffer: FrameBuffer) -> Watcher:
        """Return a watcher that starts the robot on the scene's route at the first frame, and ends the run with it."""

        def watch(*_: object) -> None:
            self.emulator.follow_route.set()
            if self.emulator.route_finished.is_set():
                buffer.end()

        return watch

    def _save_truth(self, out: Path, scored: bool) -> None:
        truth = self.emulator.truth()
        trajectory_file = out / "trajectory.txt"
        if not scored:
            write_trajectory(out / "reference.txt", truth)
        elif trajectory_file.exists():
            trajectory = read_trajectory(trajectory_file)
            # A run that tracked nothing may have left an earlier one's trajectory there.
            if len(trajectory.timestamps) >= _MIN_SCORED_POSES and trajectory.timestamps[-1] > truth.timestamps[0]:
                truth = resampled(truth, trajectory.timestamps)
                write_trajectory(out / "emulator_truth.txt", truth)
                result = score(truth, trajectory)
                note(f"Error   ate_se3 {result.ate_se3:.4f} m over {result.path_m:.1f} m")
