"""Writing a recording in the TUM layout. If writing is interrupted, what remains is a valid shorter recording."""

import re
import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ptam_robot.io.images import write_image
from ptam_robot.io.recordings import depth_list
from ptam_robot.io.recordings.motion_files import sample_columns
from ptam_robot.io.rigs.rig_file import save_rig
from ptam_robot.kernels.arrays import Array
from ptam_robot.measure.registry import sampled_sensors
from ptam_robot.rig import Rig
from ptam_robot.sensors.depth_camera import units_per_metre
from ptam_robot.support.errors import InputError
from ptam_robot.support.files import append_whole

# The depth and the IMU are not among these, because users keep their own in recordings, under the same names.
RECORDING_FILES = (
    "rgb.txt",
    "right.txt",
    "rgb",
    "right",
    "rig.yaml",
    "reference.txt",
    *(f"{sensor}.csv" for sensor in sampled_sensors() if sensor != "imu"),
)


def remove_recording(folder: Path) -> None:
    """Remove a recording's own files and image folders from `folder`, and leave anything else."""
    if _has_saved_imu(folder):
        (folder / "imu.csv").unlink()
    for path in (folder / name for name in RECORDING_FILES):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
    if has_saved_depth(folder):
        for file in (*_numbered_depth_images(folder), folder / "depth.txt"):
            file.unlink()
        with suppress(OSError):  # The folder stays if anything else is in it.
            (folder / "depth").rmdir()


def has_saved_depth(folder: Path) -> bool:
    """Return whether the folder has depth that a `RecordingWriter` saved."""
    return (folder / "depth.txt").is_file() and depth_list.stated_unit(folder / "depth.txt") is not None


def check_no_other_depth(folder: Path) -> None:
    """Refuse a folder in which saving depth would change files that no `RecordingWriter` saved."""
    in_the_way = (folder / "depth.txt").exists() or (folder / "depth").is_file() or _numbered_depth_images(folder)
    if in_the_way and not has_saved_depth(folder):
        raise InputError(f"{folder}: it holds depth from elsewhere, which is never replaced; choose another folder")


def check_no_other_imu(folder: Path) -> None:
    """Refuse a folder in which saving an IMU's samples would change a file that no `RecordingWriter` saved."""
    if (folder / "imu.csv").exists() and not _has_saved_imu(folder):
        raise InputError(
            f"{folder}: it holds an imu.csv from elsewhere, which is never replaced; choose another folder"
        )


def _has_saved_imu(folder: Path) -> bool:
    """Return whether the folder has an imu.csv, and the section that a `RecordingWriter` saves with it."""
    rig_file = folder / "rig.yaml"
    return (folder / "imu.csv").is_file() and rig_file.is_file() and b"\nimu:" in rig_file.read_bytes()


def _numbered_depth_images(folder: Path) -> list[Path]:
    """Return the files in the depth folder that are named as a `RecordingWriter` names them."""
    return [file for file in folder.glob("depth/*") if re.fullmatch(r"\d{6,}\.(png|tiff)", file.name)]


class RecordingWriter:
    """Writes a rig file, and then frames and samples as they come. `title` heads each list of images as a comment."""

    def __init__(self, folder: Path, rig: Rig, title: str) -> None:
        if rig.depth:
            check_no_other_depth(folder)
        if rig.imu:
            check_no_other_imu(folder)
        self._folder = folder
        self._rig = rig
        self._depth_unit: float | None = None  # the pixel value of one metre, once a depth image has shown it
        self._frame_count = 0
        self._cameras = ("rgb", "right") if rig.stereo else ("rgb",)
        for camera in self._cameras:
            (folder / camera).mkdir(parents=True)
            self._append(f"{camera}.txt", f"# {title}\n# timestamp filename\n")
        save_rig(rig, folder / "rig.yaml")

    def add_frame(
        self,
        timestamp: float,
        left: Array,
        right: Array | None,
        depth: Array | None = None,
        depth_timestamp: float | None = None,
    ) -> None:
        """Save and list those of one frame's images whose cameras the rig has."""
        for camera, image in zip(self._cameras, (left, right), strict=False):
            if image is not None:
                name = f"{camera}/{self._frame_count:06d}.png"
                # The image is written before it is listed, so that the list never names a partial file.
                write_image(self._folder / name, image)
                self._append(f"{camera}.txt", f"{timestamp:.6f} {name}\n")
        if depth is not None and self._rig.depth:
            taken_with_image = timestamp + self._rig.depth.time_offset_s
            self._add_depth(depth, taken_with_image if depth_timestamp is None else depth_timestamp)
        self._frame_count += 1

    def add_samples(self, sensor: str, samples: Iterable[Sequence[float]]) -> None:
        """Append rows to the sensor's CSV file, which gets its header on the first call."""
        header = [] if (self._folder / f"{sensor}.csv").exists() else [",".join(sample_columns(sensor))]
        lines = (*header, *(",".join(f"{value:.6f}" for value in row) for row in samples))
        self._append(f"{sensor}.csv", "".join(f"{line}\n" for line in lines))

    def _add_depth(self, image: Array, timestamp: float) -> None:
        """Save a depth image in its own unit, so that nothing is rounded: 16 bits as PNG, and any other as TIFF."""
        assert self._rig.depth is not None
        unit = units_per_metre(self._rig.depth, image)
        if self._depth_unit is None:
            self._depth_unit = unit
            stated = replace(self._rig.depth, units_per_metre=unit)
            save_rig(replace(self._rig, depth=stated), self._folder / "rig.yaml")
            self._append("depth.txt", depth_list.header(unit))
            (self._folder / "depth").mkdir(exist_ok=True)
        if image.dtype != np.uint16 or unit != self._depth_unit:
            image = np.multiply(image, self._depth_unit / unit, dtype=np.float32)
        name = f"depth/{self._frame_count:06d}.{'png' if image.dtype == np.uint16 else 'tiff'}"
        write_image(self._folder / name, image)
        self._append("depth.txt", f"{timestamp:.6f} {name}\n")

    def _append(self, name: str, text: str) -> None:
        """Append all of the text to a file, or none of it if writing fails."""
        with (self._folder / name).open("ab", buffering=0) as stream:
            append_whole(stream, text.encode())
