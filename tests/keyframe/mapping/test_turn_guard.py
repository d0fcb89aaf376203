import numpy as np

from ptam_robot.keyframe.mapping.mapper import Mapper
from ptam_robot.keyframe.mapping.turn_guard import TurnGuard
from ptam_robot.mapping.refinement.refiner import Refiner
from ptam_robot.simulation.drive import spin, straight
from ptam_robot.simulation.scenes import SCENES
from ptam_robot.simulation.simulator import Simulator
from tests.support import SMALL, frames_of, run_slam, scored


def test_the_faster_the_turn_and_the_slower_a_step_the_smaller_the_map_that_may_be_adjusted():
    guard = TurnGuard(iter([0.0, 0.1]).__next__)
    assert guard.allows(1000, 2.0)
    interrupted = guard.timing(100, iter([False, True]).__next__)
    assert [interrupted(), interrupted()] == [False, True]
    assert guard.allows(100, 1.0) and guard.allows(1000, 0.1) and not guard.allows(200, 1.0)


def test_a_slow_adjustment_waits_for_the_end_of_a_turn(monkeypatch):
    route = [straight(1), spin(90), straight(0.7)]
    simulator = Simulator(SCENES["room"](np.random.default_rng(2))._replace(route=route), 2, camera=SMALL)
    times, adjust, build = [], Refiner.adjust_globally, Mapper.__init__

    def noted(refiner, *arguments, final=False):
        times.extend([refiner._draft.keyframes[-1].timestamp] * (not final))
        adjust(refiner, *arguments, final=final)

    def guarded(mapper, *arguments, **options):
        build(mapper, *arguments, **options)
        mapper._turn_guard = TurnGuard(iter(range(1000)).__next__)  # Each step takes a second.

    def count_during_and_after_the_turn():
        times.clear()
        assert scored(simulator, run_slam(simulator.rig, frames_of(simulator))).ate_se3 < 0.01
        began, ended = np.cumsum([leg.seconds for leg in route[:2]])
        return sum(began + 0.5 < time < ended - 0.5 for time in times), sum(time > ended - 0.5 for time in times)

    monkeypatch.setattr(Refiner, "adjust_globally", noted)
    assert count_during_and_after_the_turn()[0] > 0
    monkeypatch.setattr(Mapper, "__init__", guarded)
    during, after = count_during_and_after_the_turn()
    assert during == 0 and after > 0
