"""A stereo camera with depth and an IMU in plain rospy or rclpy: `cameras_peer.py 1|2 DEPTH_FRAME STOP_FILE`.

It runs until ended. Each image's first pixel counts the frames. The right image and depth end once the file exists.
"""

import sys
import time
from itertools import count
from pathlib import Path

import cv2
import numpy as np
from geometry_msgs.msg import TransformStamped
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu
from tf2_msgs.msg import TFMessage

first, depth_frame, stop_file = sys.argv[1] == "1", sys.argv[2], Path(sys.argv[3])
depth_topic = "/eye/depth/image_raw" + "/compressedDepth" * first
kinds = {f"/eye/{name}/camera_info": CameraInfo for name in ("left", "right", "depth")}
kinds |= {"/eye/left/image_raw": Image, "/eye/right/image_raw": Image, depth_topic: CompressedImage if first else Image}
kinds["/eye/imu"] = Imu
if first:
    import rospy

    rospy.init_node("cameras", disable_signals=True)
    publishers = {topic: rospy.Publisher(topic, kind, queue_size=10) for topic, kind in kinds.items()}
    static = rospy.Publisher("/tf_static", TFMessage, latch=True, queue_size=1)
else:
    import rclpy
    from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data

    rclpy.init()
    node = rclpy.create_node("cameras")
    publishers = {topic: node.create_publisher(kind, topic, qos_profile_sensor_data) for topic, kind in kinds.items()}
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    static = node.create_publisher(TFMessage, "/tf_static", latched)
link, imu_link = TransformStamped(child_frame_id="depth"), TransformStamped(child_frame_id="imu")
link.header.frame_id, link.transform.translation.x, link.transform.rotation.w = "left", 0.05, 1.0
imu_link.header.frame_id, imu_link.transform.translation.y = "left", 0.02
imu_link.transform.rotation.z = imu_link.transform.rotation.w = 0.5**0.5
static.publish(TFMessage(transforms=[link, imu_link]))


def publish(topic, message, milliseconds, frame):
    message.header.frame_id = frame
    names = ("secs", "nsecs") if first else ("sec", "nanosec")
    for name, value in zip(names, divmod(milliseconds * 10**6, 10**9), strict=True):
        setattr(message.header.stamp, name, value)
    publishers[topic].publish(message)


def info(baseline_m):
    message, K = CameraInfo(width=128, height=96), np.array([[100, 0, 64], [0, 100, 48], [0, 0, 1.0]])
    for name, matrix in (("K", K), ("R", np.eye(3)), ("P", np.c_[K, [-100 * baseline_m, 0, 0]])):
        setattr(message, name if first else name.lower(), matrix.ravel().tolist())
    return message


def raw(image, encoding):
    return Image(height=96, width=128, encoding=encoding, step=image.strides[0], data=image.tobytes())


for frame in count():
    now, grey = 1_000_000 + 50 * frame, np.full((96, 128), frame % 200, np.uint8)
    millimetres = grey + np.uint16(2000)
    for name in ("left", "right", "depth"):
        publish(f"/eye/{name}/camera_info", info(0.12 * (name == "right")), now, name)
    for milliseconds in range(now - 40, now + 1, 10):
        sample = Imu()
        sample.angular_velocity.z, sample.linear_acceleration.x = 0.001, 9.81
        publish("/eye/imu", sample, milliseconds, "imu")
    publish("/eye/left/image_raw", raw(grey, "mono8"), now, "left")
    time.sleep(0.01)
    if not stop_file.exists():
        publish("/eye/right/image_raw", raw(~grey, "mono8"), now, "right")
        if first:
            data = bytes(12) + cv2.imencode(".png", millimetres)[1].tobytes()
            depth = CompressedImage(format="16UC1; compressedDepth png", data=data)
        else:
            depth = raw(millimetres / np.float32(1000), "32FC1")
        if frame % 2:
            publish(depth_topic, depth, now + 7, depth_frame)
    time.sleep(0.04)
