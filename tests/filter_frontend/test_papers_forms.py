"""The settings that exist for the papers' experiments do what they say."""

import numpy as np
import pytest

from ptam_robot.geometry.lenses import project_rays
from ptam_robot.map.tables import Matches
from ptam_robot.simulation.drive import straight
from ptam_robot.simulation.scenes import Scene, furnished
from ptam_robot.simulation.simulator import Simulator
from scripts.papers import bergasa, conditions, jesus
from scripts.papers.drives import RenderedDrive
from tests.support import SMALL, run_slam, scored


@pytest.fixture(scope="module")
def corridor():
    scene = Scene(np.array(furnished(np.random.default_rng(0), (-1, -1.4, 22, 1.4), 0.4)), [straight(2.5, 0.9)])
    return RenderedDrive(Simulator(scene, 0, bergasa.STEREO, bergasa.CAMERA))


def test_warping_keeps_features_longer(corridor):
    on, off = (bergasa.one_case(corridor, bergasa.CASES[case]) for case in ("beyond 5.7 m", "no warping"))
    assert on.successful_pct > off.successful_pct > 50 and max(on.error_x_m, on.error_z_m) < 0.05


def test_without_inverse_depth_every_landmark_is_xyz(corridor):
    shares = []
    corridor.track(
        "filter",
        {"filter.inverse_depth": False},
        ["stereo"],
        lambda system, _: shares.append(system.frontend.ekf.state.landmarks.xyz.mean()),
    )
    assert min(shares) > 0.9


def test_the_papers_noise_is_a_pixel_and_the_weights_say_so():
    lens, rng = SMALL._lens, np.random.default_rng(0)
    rays = rng.uniform(-0.4, 0.4, (4000, 2))
    pixels, J = project_rays(lens, rays)
    noisy = conditions.with_noise(Matches(np.arange(len(rays)), rays, 100 * J), lens, rng)
    assert (project_rays(lens, noisy.ray)[0] - pixels).std(axis=0) == pytest.approx([1, 1], abs=0.04)
    assert (noisy.weight @ (noisy.ray - rays)[:, :, None]).std() == pytest.approx(1, abs=0.04)


def test_the_papers_conditions_reach_the_filter_and_end_with_their_block(corridor):
    def first_shares_of_xyz(settings):
        shares = []
        corridor.track(
            "filter",
            settings,
            ["stereo"],
            lambda system, _: shares.append(system.frontend.ekf.state.landmarks.xyz.mean()),
        )
        return np.mean(shares[2:10])

    case = bergasa.CASES["beyond 5.7 m"]
    with conditions.bergasas_rule(5.7):
        assert first_shares_of_xyz(case | bergasa.PAPERS_FILTER) > 0.5
    assert first_shares_of_xyz(case) == 0
    noisy, own = bergasa.as_in_the_paper(corridor, case, 0), bergasa.one_case(corridor, case)
    assert noisy.position_trace_m2 > 3 * own.position_trace_m2


def test_stereo_observations_alone_are_fewer(corridor):
    counts = [sum(e.matches for e in jesus.tracked(corridor, *jesus.KINDS[kind])[1]) for kind in ("stereo", "both")]
    assert 0.5 * counts[1] < counts[0] < counts[1]


def test_ground_only_maps_the_floor(room, drive):
    result = run_slam(room.rig, drive[:70], settings={"mapping.ground_only": True})
    assert len(result.slam.points()) > 300 and np.abs(result.slam.points()[:, 2]).max() < 0.03
    assert scored(room, result).ate_se3 < 0.01


def test_the_stairs_are_climbed_and_left_again():
    simulator = Simulator("stairs", camera=SMALL)
    path = np.array([simulator.T_world_camera(frame)[:3, 3] for frame in range(len(simulator.timestamps))])
    assert path[len(path) // 2, 2] - path[0, 2] == pytest.approx(0.62, abs=0.01)
    assert path[-1] == pytest.approx(path[0], abs=0.005)


def test_on_jesuss_square_the_camera_improves_on_the_wheels():
    drive = RenderedDrive(Simulator(jesus.square(), 0, camera=jesus.CAMERA))
    filtered, _ = jesus.tracked(drive, *jesus.KINDS["mono"])
    assert jesus.errors(drive, filtered)[1] < 0.75 * jesus.errors(drive, jesus.dead_reckoning(drive))[1]
