"""Writing a recording in the TUM layout. If writing is interrupted, what remains is a valid shorter recording."""

import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from ptam_robot.estimation.registry import sampled_sensors
from ptam_robot.io.images import write_image
from ptam_robot.io.recordings.motion_files import sample_columns
from ptam_robot.io.rigs.rig_file import save_rig
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Rig

RECORDING_FILES = (
    "rgb.txt",
    "right.txt",
    "rgb",
    "right",
    "rig.yaml",
    "reference.txt",
    *(f"{sensor}.csv" for sensor in sampled_sensors()),
)


def remove_recording(folder: Path) -> None:
    """Remove a recording's own files and image folders from `folder`, and leave anything else."""
    for path in (folder / name for name in RECORDING_FILES):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


class RecordingWriter:
    """Writes a rig file, and then frames and samples as they come. `title` heads each list of images as a comment."""

    def __init__(self, folder: Path, rig: Rig, title: str) -> None:
        self._folder = folder
        self._frame_count = 0
        self._cameras = ("rgb", "right") if rig.stereo else ("rgb",)
        for camera in self._cameras:
            (folder / camera).mkdir(parents=True)
            self._append(f"{camera}.txt", f"# {title}\n# timestamp filename\n")
        save_rig(rig, folder / "rig.yaml")

    def add_frame(self, timestamp: float, left: Array, right: Array | None) -> None:
        """Save one frame's images as PNG, and list them."""
        for camera, image in zip(self._cameras, (left, right), strict=False):
            if image is not None:
                name = f"{camera}/{self._frame_count:06d}.png"
                # The image is written before it is listed, so that the list never names a partial file.
                write_image(self._folder / name, image)
                self._append(f"{camera}.txt", f"{timestamp:.6f} {name}\n")
        self._frame_count += 1

    def add_samples(self, sensor: str, samples: Iterable[Sequence[float]]) -> None:
        """Append rows to the sensor's CSV file, which gets its header on the first call."""
        header = [] if (self._folder / f"{sensor}.csv").exists() else [",".join(sample_columns(sensor))]
        lines = (*header, *(",".join(f"{value:.6f}" for value in row) for row in samples))
        self._append(f"{sensor}.csv", "".join(f"{line}\n" for line in lines))

    def _append(self, name: str, text: str) -> None:
        """Append all of the text to a file, or none of it if writing fails."""
        with (self._folder / name).open("ab", buffering=0) as stream:
            size = stream.tell()
            data = text.encode()
            try:
                while data:
                    data = data[stream.write(data) :]
            except OSError:
                stream.truncate(size)  # Half a line would read as another number.
                raise
