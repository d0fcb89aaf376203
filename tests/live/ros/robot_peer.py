"""A robot in the namespace /r1, on simulated time, with RViz beside it: `robot_peer.py 1|2 VIEW.npz`.

It shows one image until the node has drawn the saved map, then gives an initial pose, and prints what it heard.
"""

import json
import sys
import time
from itertools import count

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import OccupancyGrid, Odometry
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image
from std_msgs.msg import String
from tf2_msgs.msg import TFMessage

first, data, heard = sys.argv[1] == "1", dict(np.load(sys.argv[2])), {}
inputs = {"/clock": Clock, "/tf_static": TFMessage, "/r1/initialpose": PoseWithCovarianceStamped}
inputs |= {"/r1/eye/camera_info": CameraInfo, "/r1/eye/image": Image, "/r1/wheels": Odometry}
outputs = {"/r1/ptam_robot/pose": PoseWithCovarianceStamped, "/r1/ptam_robot/grid": OccupancyGrid, "/tf": TFMessage}
outputs["/r1/ptam_robot/state"] = String
keep = {topic: lambda message, topic=topic: heard.update({topic.rpartition("/")[2]: message}) for topic in outputs}
if first:
    import rospy

    rospy.init_node("peer", disable_rostime=True, disable_signals=True)
    publishers = {t: rospy.Publisher(t, kind, queue_size=10, latch=t == "/tf_static") for t, kind in inputs.items()}
    subscribers = [rospy.Subscriber(topic, kind, keep[topic]) for topic, kind in outputs.items()]
else:
    import rclpy
    from rclpy.qos import DurabilityPolicy, QoSProfile

    rclpy.init()
    node, latched = rclpy.create_node("peer"), QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    publishers = {t: node.create_publisher(kind, t, latched if t == "/tf_static" else 10) for t, kind in inputs.items()}
    for topic, kind in outputs.items():
        node.create_subscription(kind, topic, keep[topic], latched if topic.endswith("grid") else 10)


def set_time(stamp, frame):
    names = ("secs", "nsecs") if first else ("sec", "nanosec")
    for name, value in zip(names, divmod((200 + frame) * 50_000_000, 10**9), strict=True):
        setattr(stamp, name, value)


def publish(topic, message, frame, frame_id):
    message.header.frame_id = frame_id
    set_time(message.header.stamp, frame)
    publishers[topic].publish(message)


def set_pose(point, quaternion, values):
    point.x, point.y, point.z, quaternion.x, quaternion.y, quaternion.z, quaternion.w = map(float, values)


link, hint, image = TransformStamped(child_frame_id="eye_optical"), PoseWithCovarianceStamped(), data["image"]
link.header.frame_id = "base_footprint"
set_pose(link.transform.translation, link.transform.rotation, data["mount"])
set_pose(hint.pose.pose.position, hint.pose.pose.orientation, data["hint"])
publishers["/tf_static"].publish(TFMessage(transforms=[link]))
height, width = image.shape
info, wheels, clock = CameraInfo(width=width, height=height, distortion_model="plumb_bob"), Odometry(), Clock()
for name in "KD":
    setattr(info, name if first else name.lower(), data[name].tolist())
wheels.pose.pose.orientation.w, wheels.child_frame_id = 1.0, "base_footprint"
states_before = set()
for frame in count():
    set_time(clock.clock, frame)
    publishers["/clock"].publish(clock)
    publish("/r1/wheels", wheels, frame, "odom")
    publish("/r1/eye/camera_info", info, frame, "eye_optical")
    noisy = image + np.random.default_rng(frame).integers(0, 2, image.shape, np.uint8) * (image < 255)
    picture = Image(height=height, width=width, encoding="mono8", step=width, data=noisy.tobytes())
    publish("/r1/eye/image", picture, frame, "eye_optical")
    if "grid" in heard and states_before:
        publish("/r1/initialpose", hint, frame, "map")
    elif "state" in heard:
        states_before.add(heard["state"].data)
    end_s = time.monotonic() + 0.05
    while time.monotonic() < end_s:
        time.sleep(0.005) if first else rclpy.spin_once(node, timeout_sec=0.005)
    if {"pose", "tf"} <= heard.keys():
        break
position, link = heard["pose"].pose.pose.position, heard["tf"].transforms[0]
result = {"states_before": sorted(states_before), "position": [position.x, position.y, position.z]}
result["link"] = [link.header.frame_id, link.child_frame_id, link.transform.translation.x]
stamp = link.header.stamp
print(json.dumps(result | {"seconds": stamp.secs if first else stamp.sec, "clock": (200 + frame) // 20}))
