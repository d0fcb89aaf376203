"""Depth in the TUM layout: saving it, replaying it, and doing without it."""

import threading
from dataclasses import replace

import numpy as np
import pytest

from ptam_robot import Depth, InputError, Rig, Slam, load_rig, track_live
from ptam_robot.cli.scenes import record_scene
from ptam_robot.io.images import write_image
from ptam_robot.io.pipeline.config import resolve_config
from ptam_robot.io.pipeline.feed import Feed
from ptam_robot.io.pipeline.inputs import open_inputs
from ptam_robot.io.recordings.recording_writer import RecordingWriter, remove_recording
from ptam_robot.io.rigs.rig_file import save_rig
from ptam_robot.sensors.depth_camera import DepthCamera
from tests.support import SMALL, assert_refused, command, summary_of

RIG = Rig(SMALL, depth=Depth())
GREY = np.random.default_rng(0).integers(0, 255, (240, 320), np.uint8)
MILLIMETRES = np.random.default_rng(0).integers(0, 2**16, (120, 160), np.uint16)


def played(source, warn=pytest.fail, **flags):
    """The sensors in use, the rig and the frames, as `run` has them."""
    recording, config, *_ = open_inputs(source, resolve_config(None, [], flags))
    return config.options.sensors, recording.rig, list(Feed(recording, None, False, threading.Event(), warn))


def metres(rig, depth):
    return DepthCamera(rig).image(depth, 0, None).metres


def recorded(folder, depth=MILLIMETRES, rig=RIG, later_s=0.01):
    writer = RecordingWriter(folder, rig, "a test")
    for index in range(4):
        writer.add_frame(100 + index / 10, GREY, None, None if index == 1 else depth, 100 + index / 10 + later_s)
    return folder


@pytest.mark.parametrize(
    ("depth", "unit", "stated"),
    [
        (MILLIMETRES, None, 1000),
        (MILLIMETRES, 4000, 4000),
        (np.where(MILLIMETRES > 900, MILLIMETRES / 701, np.nan).astype(np.float32), None, 1),
        (MILLIMETRES.astype(np.float32), 1000, 1000),
        (MILLIMETRES.astype(np.int32) * 2, None, 1000),
    ],
)
def test_a_recording_replays_to_the_same_metres_under_any_rig_file(tmp_path, depth, unit, stated):
    rig = replace(RIG, depth=Depth(units_per_metre=unit))
    recorded(tmp_path, depth, rig)
    assert load_rig(tmp_path / "rig.yaml").depth.units_per_metre == stated
    save_rig(Rig(SMALL), tmp_path / "lens.yaml")
    (tmp_path / "blank.yaml").write_text((tmp_path / "lens.yaml").read_text() + "depth:\n")
    for file in (None, tmp_path / "lens.yaml", tmp_path / "blank.yaml"):
        sensors, replayed_rig, frames = played(tmp_path, rig=file)
        assert sensors == ("camera", "depth")
        assert [frame.depth_timestamp for frame in frames] == [100.01, None, 100.21, 100.31]
        np.testing.assert_array_equal(metres(replayed_rig, frames[2].depth), metres(rig, depth))


def test_a_change_of_type_midway_keeps_the_metres(tmp_path):
    writer = RecordingWriter(tmp_path, RIG, "a test")
    for time, depth in enumerate((MILLIMETRES, MILLIMETRES / 1000)):
        writer.add_frame(time, GREY, None, depth)
    _, rig, frames = played(tmp_path)
    assert metres(rig, frames[1].depth) == pytest.approx(MILLIMETRES / 1000)


def test_only_our_own_depth_is_ever_removed(tmp_path):
    ours, theirs = recorded(tmp_path / "ours"), recorded(tmp_path / "theirs", rig=Rig(SMALL))
    (ours / "depth/notes.png").touch()
    (theirs / "depth").mkdir()
    (theirs / "depth/000000.png").touch()
    (theirs / "depth.txt").write_text((theirs / "rgb.txt").read_text().replace("rgb", "depth"))
    for folder, left in ((ours, ["depth", "notes.png"]), (theirs, ["000000.png", "depth", "depth.txt"])):
        remove_recording(folder)
        assert sorted(path.name for path in folder.rglob("*")) == left
    for write in (lambda: recorded(theirs), lambda: record_scene("room", theirs, 0, ["depth"], 1, overwrite=True)):
        with pytest.raises(InputError, match="depth from elsewhere"):
            write()
    assert len(list(theirs.rglob("*"))) == 3 and played(recorded(ours))[0] == ("camera", "depth")


def spoil_list(text):
    return lambda folder: (folder / "depth.txt").write_bytes(text)


def spoil_images(image):
    return lambda folder: [f.unlink() if image is None else write_image(f, image) for f in folder.glob("depth/*")]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (spoil_list(b"100.0 depth/000000.png\n100.1\n"), r"depth.txt, line 2"),
        (spoil_list(b"\1\2\0\3"), "not a text file"),
        (spoil_list(b"# nothing\n"), "lists no images"),
        (spoil_list(b"7.0 depth/000000.png\n7.1 depth/000002.png\n"), r"-93.000 s.*depth.time_offset_s"),
        (spoil_list(b"100.05 depth/000000.png\n100.15 depth/000002.png\n"), "depth.time_offset_s"),
        (spoil_images(None), r"can be read, such as .*000000.png"),
        (spoil_images(GREY), r"000000.png: the depth image is uint8"),
        (spoil_images(MILLIMETRES[:, :100]), "not registered"),
        (spoil_images(np.full((120, 160), 3, np.uint16)), "units_per_metre"),
    ],
)
def test_bad_depth_is_left_out_unless_it_is_named(tmp_path, caplog, spoil, words):
    spoil(recorded(tmp_path))
    with pytest.raises(InputError, match=words):
        played(tmp_path, sensors="camera,depth")
    assert played(tmp_path, sensors="camera")[0] == ("camera",) and not caplog.text
    sensors, rig, frames = played(tmp_path)
    assert (sensors, rig.depth, [frame.depth for frame in frames]) == (("camera",), None, [None] * 4)
    assert len(caplog.messages) == 1 and "the depth is left out" in caplog.text


def test_the_time_offset_joins_any_two_clocks(tmp_path):
    recorded(tmp_path, rig=replace(RIG, depth=Depth(time_offset_s=-93)), later_s=-93)
    assert [frame.depth_timestamp for frame in played(tmp_path)[2]] == [7, None, 7.2, 7.3]


def test_one_bad_depth_image_costs_only_its_own_depth(tmp_path):
    write_image(recorded(tmp_path) / "depth/000002.png", GREY)
    said = []
    assert [frame.depth is None for frame in played(tmp_path, said.append)[2]] == [False, True, True, False]
    assert len(said) == 1 and "000002.png" in said[0]


def test_the_freiburg_recording_has_5000_a_metre(data):
    sensors, rig, frames = played(data / "tum_fr1_rpy")
    depths = [metres(rig, frame.depth) for frame in frames[:20] if frame.depth is not None]
    assert sensors == ("camera", "depth") and depths and 0.5 < np.median(depths[0][depths[0] > 0]) < 2


@pytest.mark.parametrize("depth", [Depth(), None])
def test_track_live_passes_depth_in_metres_if_the_rig_has_it(tmp_path, monkeypatch, depth):
    recorded(tmp_path, rig=replace(RIG, depth=Depth(units_per_metre=5000)))
    given = []
    with Slam(replace(RIG, depth=depth), realtime=True) as slam:
        monkeypatch.setattr(slam, "track", lambda *_, depth=None, **__: given.append(depth))
        track_live(slam, tmp_path, lambda _: None)
    if depth:
        assert metres(slam.rig, given[-1]) == pytest.approx(MILLIMETRES / 5000)
    else:
        assert given and all(image is None for image in given)


def test_depth_goes_from_the_simulator_through_live_into_a_recording(tmp_path):
    scene, again = tmp_path / "scene", tmp_path / "again"
    for _ in range(2):
        record_scene("room", scene, 0, ["camera", "depth"], 8, overwrite=True)
    done = command("live", "--camera", scene, "--record", again, "--out", tmp_path / "run")
    assert summary_of(tmp_path / "run")["sensors"] == ["camera", "depth"], done.stderr
    (_, rig, frames), (_, saved_rig, saved) = played(scene), played(again)
    assert saved[-1].depth_timestamp == frames[-1].depth_timestamp == 0.35
    assert np.array_equal(metres(saved_rig, saved[-1].depth), metres(rig, frames[-1].depth))
    webcam = ("--camera", "/dev/video987", "--rig", scene / "rig.yaml", "--out", tmp_path / "webcam")
    assert_refused(command("live", *webcam, "--sensors", "depth"), "nothing here supplies depth")
