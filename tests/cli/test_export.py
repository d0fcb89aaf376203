import os

import cv2
import numpy as np
import pytest
import yaml

from ptam_robot.geometry.poses import from_tum
from ptam_robot.io.trajectory_file import write_trajectory
from ptam_robot.simulation.scenes import distance_to_boxes
from ptam_robot.simulation.simulator import Simulator
from tests.support import SMALL, assert_refused, command, frames_of, run_slam

needs_open3d = pytest.mark.skipif(
    not {"PTAM_ROBOT_OPEN3D", "PTAM_ROBOT_ALL"} & set(os.environ), reason="needs Open3D: set PTAM_ROBOT_OPEN3D=1"
)


@pytest.fixture(scope="module")
def run(mapped, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    mapped.slam.save_map(folder / "map.npz")
    write_trajectory(folder / "trajectory.txt", mapped.trajectory)
    return folder


def exported(run, file, *options):
    done = command("export", run, "--out", file, *options)
    assert done.returncode == 0, done.stderr
    return done


def test_trajectories(run, mapped, tmp_path):
    times, poses = mapped.trajectory
    exported(run, tmp_path / "kitti", "--format", "kitti")
    np.testing.assert_allclose(np.loadtxt(tmp_path / "kitti").reshape(-1, 3, 4), poses[:, :3], atol=1e-6)
    exported(run, tmp_path / "euroc.csv")
    rows = np.loadtxt(tmp_path / "euroc.csv", delimiter=",")
    np.testing.assert_allclose(rows[:, 0], times * 1e9)
    np.testing.assert_allclose(from_tum(rows[:, [1, 2, 3, 5, 6, 7, 4]]), poses, atol=1e-6)
    exported(run, tmp_path / "base.txt", "--frame", "base")
    base = from_tum(np.loadtxt(tmp_path / "base.txt")[:, 1:])
    # The start gives the world its origin and heading. Its z axis is the floor's, on which the robot may rock.
    np.testing.assert_allclose(base[0, :2, [0, 1, 3]].T, np.eye(2, 3), atol=1e-6)
    np.testing.assert_allclose(base[0], np.eye(4), atol=1e-3)
    assert np.abs(base[:, 2, 3]).max() < 0.01


def test_the_grid_is_where_the_room_is_as_a_map_server_reads_it(room, run, tmp_path):
    assert "Glass" in exported(run, tmp_path / "floor.yaml").stderr
    about = yaml.safe_load((tmp_path / "floor.yaml").read_text())
    assert (tmp_path / about["image"]).read_bytes().startswith(b"P5") and about["negate"] == 0
    occupancy = (255 - cv2.imread(str(tmp_path / about["image"]), 0)[::-1]) / 255

    def centres(cells):
        return (np.argwhere(cells)[:, ::-1] + 0.5) * about["resolution"] + about["origin"][:2]

    occupied, free = centres(occupancy > about["occupied_thresh"]), centres(occupancy < about["free_thresh"])
    footprints = room.boxes[2:].copy()
    footprints[:, :, 2] = [-9, 9]
    assert len(occupied) > 50 and np.mean(distance_to_boxes(np.pad(occupied, ((0, 0), (0, 1))), footprints) < 0.1) > 0.9
    assert np.linalg.norm(free - [1.5, 0], axis=1).min() < 0.05 and 0.1 < len(free) / occupancy.size < 0.9


@needs_open3d
@pytest.mark.parametrize("name", ["cloud.ply", "cloud.pcd"])
def test_clouds_lose_their_outliers(mapped, run, tmp_path, name):
    import open3d

    exported(run, tmp_path / name)
    kept, cloud = np.asarray(open3d.io.read_point_cloud(str(tmp_path / name)).points), mapped.slam.points()
    assert 0.9 * len(cloud) < len(kept) < len(cloud) and np.abs(cloud - kept[0]).sum(axis=1).min() < 1e-5


@needs_open3d
@pytest.mark.parametrize(("sensor", "area_m2"), [("depth", 8), ("stereo", 3)])
def test_dense_surfaces_lie_on_the_room(sensor, area_m2, tmp_path):
    """Stereo measures only what is near and has texture."""
    import open3d

    simulator = Simulator("room", seed=7, camera=SMALL, **{sensor: True})
    depths = [simulator.depth_image(frame) for frame in range(0, 100, 2)] if sensor == "depth" else None
    run_slam(simulator.rig, frames_of(simulator, stop=100), depths=depths).slam.save_map(tmp_path / "map.npz")
    exported(tmp_path, tmp_path / "dense.ply", "--format", "dense")
    exported(tmp_path, tmp_path / "mesh.obj")
    cloud = np.asarray(open3d.io.read_point_cloud(str(tmp_path / "dense.ply")).points)
    assert len(cloud) > 3000 and np.mean(distance_to_boxes(cloud, simulator.boxes) < 0.08) > 0.85
    assert open3d.io.read_triangle_mesh(str(tmp_path / "mesh.obj")).get_surface_area() > area_m2


def test_bad_requests(run, tmp_path):
    assert_refused(command("export", run, "--out", tmp_path / "a.obj"), "depth or stereo")
    assert_refused(command("export", run, "--out", tmp_path / "a.pcd", "--format", "mesh"), ".obj")
    assert_refused(command("export", run, "--out", tmp_path / "a.xyz"), "--format")
    assert_refused(command("export", tmp_path, "--out", tmp_path / "a.pgm"), "map.npz")
    assert_refused(command("export", run, "--out", run / "trajectory.txt"), "--overwrite")
    assert_refused(command("export", run, "--out", tmp_path / "a.pgm", "--resolution", "1e-5"), "too large")
    assert list(tmp_path.iterdir()) == []
