"""Writing bags for the tests."""

from contextlib import contextmanager

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from ptam_robot.geometry.poses import to_tum


class BagWriter:
    appended = b""  # bytes after each message that its definition does not mention

    def __init__(self, writer, first):
        self._writer, self._first, self._connections = writer, first, {}
        self._store = get_typestore(Stores.ROS1_NOETIC if first else Stores.ROS2_HUMBLE)
        if first:
            self._store.register(
                get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage")
            )

    def message(self, kind, values):
        """Whatever is not given is zero or empty."""
        fields = {}
        for name, (node, detail) in self._store.fielddefs[kind][1]:
            value = values.get(name.lower())
            if node == Nodetype.NAME:
                fields[name] = self.message(detail, value or {})
            elif node == Nodetype.BASE:
                fields[name] = ("" if detail[0] == "string" else 0) if value is None else value
            elif detail[0][0] == Nodetype.NAME:
                fields[name] = [self.message(detail[0][1], item) for item in value or ()]
            else:
                fields[name] = np.array([0] * detail[1] if value is None else value, detail[0][1][0]).ravel()
        return self._store.types[kind](**fields)

    def write(self, topic, kind, seconds, frame="", **values):
        """It is recorded a while after its header's stamp."""
        kind, nanoseconds = kind.replace("/", "/msg/"), round(seconds * 1e6) * 1000
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(topic, kind, typestore=self._store)
        header = {"frame_id": frame, "stamp": {"sec": nanoseconds // 10**9, "nanosec": nanoseconds % 10**9}}
        serialize = self._store.serialize_ros1 if self._first else self._store.serialize_cdr
        self._writer.write(
            self._connections[topic],
            nanoseconds + 70_000_000,
            bytes(serialize(self.message(kind, {"header": header, **values}), kind)) + self.appended,
        )

    def foreign(self, topic, kind, definition, seconds):
        """One message of a type that no standard has."""
        digest = {"md5sum": "0" * 32} if self._first else {"rihs01": "RIHS01_" + "0" * 64}
        self._writer.write(
            self._writer.add_connection(topic, kind, msgdef=definition, **digest), seconds * 10**9, b"1234"
        )

    def image(self, topic, seconds, image):
        size = {"height": image.shape[0], "width": image.shape[1], "step": image.shape[1]}
        self.write(topic, "sensor_msgs/Image", seconds, "eye_optical", encoding="mono8", data=image, **size)

    def depth(self, topic, seconds, image, frame="eye_optical", encoding="16UC1"):
        size = {"height": image.shape[0], "width": image.shape[1], "step": image.strides[0]}
        self.write(topic, "sensor_msgs/Image", seconds, frame, encoding=encoding, data=image.view(np.uint8), **size)

    def info(self, topic, seconds, camera, baseline_m=0.0):
        (fx, fy, cx, cy), (width, height) = camera.intrinsics, camera.size
        K = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
        matrices = {"k": K, "r": np.eye(3), "p": np.c_[K, [-fx * baseline_m, 0, 0]], "d": [*camera.distortion, 0]}
        self.write(
            topic,
            "sensor_msgs/CameraInfo",
            seconds,
            width=width,
            height=height,
            distortion_model="plumb_bob",
            **matrices,
        )

    def transforms(self, topic, seconds, links):
        parts = [
            {"header": {"frame_id": parent}, "child_frame_id": child, "transform": named(T, "translation", "rotation")}
            for parent, child, T in links
        ]
        self.write(topic, "tf2_msgs/TFMessage", seconds, transforms=parts)


def named(T, place, turn):
    row = to_tum(T[None])[0]
    return {place: dict(zip("xyz", row[:3], strict=True)), turn: dict(zip("xyzw", row[3:], strict=True))}


@contextmanager
def writing(path, kind):
    plugins = {"mcap": rosbag2.StoragePlugin.MCAP, "db3": rosbag2.StoragePlugin.SQLITE3}
    with (
        rosbag1.Writer(path)
        if kind == "bag"
        else rosbag2.Writer(path, version=9, storage_plugin=plugins[kind]) as writer
    ):
        yield BagWriter(writer, kind == "bag")
