import numpy as np
import pytest

from ptam_robot import InputError
from ptam_robot.map import storage
from ptam_robot.map.storage import load_map, save_map
from ptam_robot.map.tables import Snapshot
from ptam_robot.settings import TrackingSettings
from ptam_robot.tracking.localiser import Localiser
from ptam_robot.tracking.relocaliser import relocalise
from ptam_robot.vision.pyramid import PyramidBuilder


@pytest.fixture
def file(room, mapped, tmp_path):
    save_map(tmp_path / "map.npz", mapped.world, room.rig)
    return tmp_path / "map.npz"


def test_a_saved_map_is_whole_and_enough_to_localise_in(room, drive, mapped, file):
    world, rig = load_map(file)
    np.testing.assert_array_equal(world.cloud(), mapped.world.cloud())
    assert (world.scale_source, rig.mount) == ("floor", room.rig.mount)
    pyramid = PyramidBuilder(rig.camera).build(drive[100][0])
    fix = relocalise(world, Localiser(world, TrackingSettings()), pyramid, 0)
    np.testing.assert_allclose(fix.fit.T_camera_world @ room.T_world_camera(100), np.eye(4), atol=0.01)


def test_an_empty_map_saves(room, file):
    save_map(file, Snapshot(), room.rig)
    assert load_map(file)[0].cloud().shape == (0, 3)


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.9999])
def test_a_cut_map_is_named(file, share):
    data = file.read_bytes()
    file.write_bytes(data[: int(share * len(data))])
    with pytest.raises(InputError, match="not a whole"):
        load_map(file)


def test_a_newer_map_is_named(file):
    np.savez(file, format_version=storage.FORMAT_VERSION + 1)
    with pytest.raises(InputError, match="upgrade"):
        load_map(file)


def test_a_failed_save_leaves_the_earlier_map(room, file, monkeypatch):
    def fail(stream, _):
        stream.write(b"half")
        raise OSError("disk full")

    before = file.read_bytes()
    monkeypatch.setattr(storage, "_write_arrays", fail)
    with pytest.raises(OSError, match="disk full"):
        save_map(file, Snapshot(), room.rig)
    assert file.read_bytes() == before and list(file.parent.iterdir()) == [file]
