import queue
import time
from contextlib import closing

import pytest

from ptam_robot.io.pipeline.feed import InputFrame
from ptam_robot.live.ros import pairing
from ptam_robot.live.ros.cameras import likeliest_depth_topic
from ptam_robot.live.ros.pairing import Pairing, Partner, Stamped

PERIOD_S = 1 / 30


def fed(partner, *stamps, overdue_until=-1):
    for stamp in stamps:
        partner.add(Stamped(stamp, None), overdue_until)
    return partner


def test_a_right_image_has_the_lefts_stamp():
    right = fed(Partner("/right", False), 0.001, 0.04)
    assert right.take(0, PERIOD_S).timestamp == 0.001
    assert not right.is_awaited(0.033, PERIOD_S) and right.take(0.033, PERIOD_S) is None
    assert right.is_awaited(0.066, PERIOD_S)


def test_slow_depth_is_awaited_only_when_it_is_due_and_serves_one_image():
    depth = fed(Partner("/depth", True, time_offset_s=5), 5.01, 5.21)
    assert depth.take(0.2, PERIOD_S).timestamp == 5.21 and depth.take(0.22, PERIOD_S) is None
    assert [depth.is_awaited(frame / 30, PERIOD_S) for frame in range(7, 13)] == [False] * 5 + [True]


def test_fast_depth_is_awaited_until_its_nearest_has_come():
    depth = fed(Partner("/depth", True), 0.075, 0.087)
    assert depth.is_awaited(0.1, PERIOD_S) and not fed(depth, 0.099).is_awaited(0.1, PERIOD_S)
    assert depth.take(0.1, PERIOD_S).timestamp == 0.099


@pytest.mark.parametrize("is_depth", [False, True])
def test_a_stream_that_stops_or_lags_is_not_awaited_until_it_is_back(caplog, is_depth):
    partner = fed(Partner("/other", is_depth), 0, 0.1)
    assert [partner.take(frame, PERIOD_S) for frame in range(1, 6)] == [None] * 5
    assert not partner.is_awaited(6, PERIOD_S) and len(caplog.messages) == 1 and "/other has stopped" in caplog.text
    assert not fed(partner, 5 + 0.007 * is_depth, overdue_until=5).is_awaited(9, PERIOD_S)
    assert fed(partner, 5.9, overdue_until=5).is_awaited(9, PERIOD_S)


def test_a_clock_that_is_ahead_is_reported(caplog):
    depth = Partner("/depth", True)
    assert not any(fed(depth, 60 + frame / 30).take(frame / 30, PERIOD_S) for frame in range(150))
    assert len(caplog.messages) == 1 and "depth.time_offset_s" in caplog.text


def test_frames_come_in_order_with_or_without_their_partner(monkeypatch):
    delivered = queue.SimpleQueue()
    with closing(Pairing({"right": Partner("/right", False)}, lambda *both: delivered.put(both))) as pairs:
        pairs.add_frame(InputFrame("", None, 1, None, captured_s=time.monotonic()))
        assert delivered.get(timeout=60)[1] == {}
        monkeypatch.setattr(pairing, "_MAX_WAIT_S", 60)  # A busy machine must not end the wait.
        for stamp in (2, 3):
            pairs.add_frame(InputFrame("", None, stamp, None, captured_s=time.monotonic()))
        pairs.add_message("right", Stamped(3, "late"))
        results = [delivered.get(timeout=60) for _ in range(2)]
    assert [(frame.timestamp, found) for frame, found in results] == [(2, {}), (3, {"right": (3, "late")})]


def test_the_depth_topic_is_chosen_by_its_name():
    names = ("depth/image_rect_raw", "aligned_depth_to_color/image_raw", "aligned_depth_to_infra1/image_raw")
    raw, to_colour, to_infra = (f"/eye/{name}" for name in names)
    topics = [raw, f"{to_colour}/compressedDepth", to_colour, to_infra, "/eye/depth/ir", "/rear/depth_registered/image"]
    assert likeliest_depth_topic("/eye/color/image_raw", topics) == to_colour
    assert likeliest_depth_topic("/eye/infra1/image_rect_raw", topics) == to_infra
    assert likeliest_depth_topic("/eye/fisheye/image", topics) == raw
    assert likeliest_depth_topic("/eye/color/image_raw", []) == "camera/depth/image_raw"
    two_robots = ["/r1/eye/aligned_depth_to_color/image_raw", "/r2/eye/depth/image_raw"]
    assert likeliest_depth_topic("/r2/eye/color/image_raw", two_robots) == two_robots[1]
