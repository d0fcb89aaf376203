"""A camera, wheels and a listener in plain rospy or rclpy: `ros_peer.py 1|2 FRAMES.npz`. Prints what it heard."""

import json
import sys
import time

import cv2
import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid, Odometry, Path
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu, PointCloud2
from std_msgs.msg import String
from tf2_msgs.msg import TFMessage

first, data, heard = sys.argv[1] == "1", dict(np.load(sys.argv[2])), {}
outputs = {"pose": PoseWithCovarianceStamped, "path": Path, "points": PointCloud2, "state": String}
outputs["warnings"] = String
inputs = {"/eye/camera_info": CameraInfo, "/RosAria/pose": Odometry, "/imu": Imu}
inputs |= {"/eye/image/compressed": CompressedImage} if first else {"/eye/image": Image}
if first:
    import rospy

    rospy.init_node("peer")
    rospy.Subscriber("/tf", TFMessage, lambda message: heard.update(map_to_odom=message.transforms[0]))
    for name, kind in outputs.items():
        rospy.Subscriber(f"/ptam_robot/{name}", kind, lambda message, name=name: heard.update({name: message}))
    publishers, spin = [rospy.Publisher(*pair, queue_size=100) for pair in inputs.items()], lambda: time.sleep(0.005)
else:
    import rclpy
    from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data

    rclpy.init()
    node = rclpy.create_node("peer")
    node.create_subscription(TFMessage, "/tf", lambda message: heard.update(map_to_odom=message.transforms[0]), 100)
    for name, kind in outputs.items():
        qos = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL) if name == "warnings" else 10
        node.create_subscription(
            kind, f"/ptam_robot/{name}", lambda message, name=name: heard.update({name: message}), qos
        )
    publishers = [node.create_publisher(kind, topic, qos_profile_sensor_data) for topic, kind in inputs.items()]

    def spin():
        rclpy.spin_once(node, timeout_sec=0.005)


def publish(index, message, seconds, frame):
    message.header.frame_id, stamp = frame, message.header.stamp
    for name, value in zip(
        ("secs", "nsecs") if first else ("sec", "nanosec"), divmod(round(1e9 * (1000 + seconds)), 10**9), strict=True
    ):
        setattr(stamp, name, value)
    publishers[index].publish(message)


def send(frame, seconds):
    image, (x, y, yaw), imu = data["images"][frame], data["wheels"][frame].tolist(), Imu()
    info, wheels = CameraInfo(width=image.shape[1], height=image.shape[0], distortion_model="plumb_bob"), Odometry()
    for name in "KD":
        setattr(info, name if first else name.lower(), data[name].tolist())
    pose, imu.angular_velocity.z = wheels.pose.pose, float(data["rates"][frame])
    pose.position.x, pose.position.y, pose.orientation.z, pose.orientation.w = x, y, np.sin(yaw / 2), np.cos(yaw / 2)
    if first:
        picture = CompressedImage(format="png", data=cv2.imencode(".png", image)[1].tobytes())
    else:
        picture = Image(height=info.height, width=info.width, encoding="mono8", step=info.width, data=image.tobytes())
    for index, (message, name) in enumerate(((info, "eye"), (wheels, "wheels"), (imu, "base_link"), (picture, "eye"))):
        publish(index, message, seconds, name)


def wait(seconds, done=lambda: False):
    deadline = time.monotonic() + seconds
    while not done() and time.monotonic() < deadline:
        spin()
    return done()


def vector(v):
    return [v.x, v.y, v.z, *([v.w] if hasattr(v, "w") else [])]


standing = next(count for count in range(1500) if send(0, count / 20) or wait(0.1, lambda: "state" in heard))
wait(2)  # for the other topics to connect
for frame in range(len(data["images"])):  # in step with the node, so that a busy machine changes nothing
    heard.pop("state", None)
    if frame == 60:  # A lone stamp from the future comes first, and later the computer's clock is set back.
        send(frame, 5000)
        wait(0.2)
    send(frame, (standing + 1 + frame) / 20 - 60 * (frame > 80))
    wait(2, lambda: "state" in heard)
    wait(0.03)
wait(20, lambda: len(heard) == 6)
wait(2.5)
# This subscribes only now, when nothing changes any more, so the grid comes only if it is latched.
if first:
    rospy.Subscriber("/ptam_robot/grid", OccupancyGrid, lambda message: heard.update(grid=message))
else:
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    node.create_subscription(OccupancyGrid, "/ptam_robot/grid", lambda message: heard.update(grid=message), latched)
wait(20, lambda: "grid" in heard)
info = heard["grid"].info
pose, link, cloud = heard["pose"].pose, heard["map_to_odom"], heard["points"]
result = {
    "state": heard["state"].data,
    "warnings": json.loads(heard["warnings"].data),
    "pose": vector(pose.pose.position) + vector(pose.pose.orientation),
    "covariance": list(pose.covariance),
    "link": vector(link.transform.translation) + vector(link.transform.rotation),
    "link_s": getattr(link.header.stamp, "secs" if first else "sec") - standing / 20,
    "frames": [link.header.frame_id, link.child_frame_id],
    "grid": np.reshape(heard["grid"].data, (info.height, info.width)).tolist(),
    "grid_place": [heard["grid"].header.frame_id, info.resolution, *vector(info.origin.position)[:2]],
    "path": len(heard["path"].poses),
    "cloud": np.frombuffer(bytes(cloud.data), "<f4").reshape(cloud.width, 3).tolist(),
}
print(json.dumps(result))
