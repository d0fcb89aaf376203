import pytest

from ptam_robot import Imu, InputError
from tests.io.recordings.bags import writing
from tests.io.recordings.test_bags import CAMERA, IMAGE, KINDS, MOUNT
from tests.io.recordings.test_imu_files import IMU, T_CAMERA_IMU, opened

TURNING = {"angular_velocity": {"z": 0.25}}
MOVING = TURNING | {"linear_acceleration": {"x": 0.5, "z": 9.75}}


def imu_bag(folder, kind="bag", frame="imu", topics=None):
    links = [("base_footprint", "eye_optical", MOUNT.T_robot_camera), ("eye_optical", "imu", T_CAMERA_IMU)]
    with writing(folder / f"drive.{kind}", kind) as bag:
        bag.transforms("/tf_static", 100, links)
        bag.info("/eye/camera_info", 100, CAMERA)
        for index in range(100):
            for topic, values in (topics or {"/imu": MOVING}).items():
                # A driver's first message may be empty.
                bag.write(topic, "sensor_msgs/Imu", 100 + index / 100, frame, **(values if index else TURNING))
            if index % 10 == 0:
                bag.image("/eye/image_raw", 100 + index / 100, IMAGE)
    return folder / f"drive.{kind}"


@pytest.mark.parametrize("kind", KINDS)
def test_a_bag_gives_its_imu_as_tf_places_it(tmp_path, kind):
    sensors, rig, motion = opened(imu_bag(tmp_path, kind))
    assert sensors == ("camera", "gyro", "imu") and (len(motion["gyro"]), len(motion["imu"])) == (100, 99)
    assert rig.imu.rotation_deg + rig.imu.position == pytest.approx(IMU.rotation_deg + IMU.position)
    assert motion["imu"][0] == pytest.approx([100.01, 0, 0, 0.25, 0.5, 0, 9.75])


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (TURNING, "lack accelerations"),
        (MOVING | {"linear_acceleration_covariance": [-1] + [0] * 8}, "lack accelerations"),
        (TURNING | {"linear_acceleration": {"x": 0.1}}, "gravity left in"),
    ],
)
def test_messages_without_true_accelerations_stay_a_gyro(tmp_path, caplog, values, words):
    bag = imu_bag(tmp_path, topics={"/imu": values})
    sensors, rig, _ = opened(bag)
    assert (
        sensors == ("camera", "gyro") and rig.imu is None and ("IMU is left out" in caplog.text) == ("gravity" in words)
    )
    with pytest.raises(InputError, match=words):
        opened(bag, topics={"imu": "/imu"})


def test_an_imu_that_tf_does_not_place(tmp_path, caplog):
    bag = imu_bag(tmp_path, frame="loose")
    assert opened(bag)[0] == ("camera",) and "name imu in --sensors" in caplog.text
    assert opened(bag, sensors="imu")[1].imu == Imu()
    (tmp_path / "rig.yaml").write_text("gyro: {rotation_deg: [0, 0, 90], time_offset_s: 0.02}")
    assert opened(bag)[1].imu == Imu(rotation_deg=(0, 0, 90), time_offset_s=0.02)


def test_a_topic_chooses_among_several_imus(tmp_path):
    bag = imu_bag(tmp_path, topics={"/imu": TURNING, "/eye/imu_raw": MOVING})
    assert opened(bag)[0] == ("camera", "gyro")
    assert opened(bag, topics={"imu": "/eye/imu_raw"})[0] == ("camera", "gyro", "imu")
