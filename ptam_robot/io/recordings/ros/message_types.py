"""Decodes a bag's messages type by type, so that a type which cannot be decoded costs only its own topics."""

from contextlib import suppress
from functools import cache
from typing import Any

from ptam_robot.io.recordings.ros.messages import Message

# These are the types that are read, and their packages.
_STANDARD_PACKAGES = {
    **dict.fromkeys(("Image", "CompressedImage", "CameraInfo", "Imu"), "sensor_msgs"),
    **{"Odometry": "nav_msgs", "TFMessage": "tf2_msgs", "tfMessage": "tf2_msgs"},
    **{"Transform": "geometry_msgs", "Float32": "std_msgs"},
}
_TF_DEFINITION = "geometry_msgs/TransformStamped[] transforms"
# librealsense appends the depth's unit to each Image, and leaves that out of the definition.
_APPENDED_BYTES = 4


def kind_of(connection: Any, is_ros1: bool) -> str:
    """Return the type of a connection's messages. One that can be read as a standard type has no package in front."""
    package, name = connection.msgtype.partition("/")[0], connection.msgtype.rpartition("/")[2]
    if name not in _STANDARD_PACKAGES or package in (_STANDARD_PACKAGES[name], "tf"):
        return name
    # Another package may have a type of the same name, with the same fields or with others.
    own = _own_types(connection.msgtype, connection.msgdef.data)
    if own and _fields(own, connection.msgtype) >= _fields(_standard_types(is_ros1), _standard_name(name)):
        return name
    return f"{package}/{name}"


def decode(data: bytes, connection: Any, is_ros1: bool) -> Message:
    """Decode a message of a type that is read: by the bag's own definition if that will do, or else by the standard."""
    name = connection.msgtype
    if (types := _own_types(name, connection.msgdef.data)) is None:
        types, name = _standard_types(is_ros1), _standard_name(name.rpartition("/")[2])
    if not is_ros1:
        return types.deserialize_cdr(data, name)
    try:
        return types.deserialize_ros1(data, name)
    except Exception:  # Its class differs between versions of rosbags.
        if not name.endswith("/Image"):
            raise
        return types.deserialize_ros1(memoryview(data)[:-_APPENDED_BYTES], name)


def _standard_name(name: str) -> str:
    return f"{_STANDARD_PACKAGES[name]}/msg/{name.replace('tfM', 'TFM')}"


def _fields(types: Any, name: str) -> set[str]:
    return {field.lower() for field, _ in types.fielddefs[name][1]}


@cache
def _own_types(name: str, definition: str) -> Any:
    """Return a store of the types in a bag's definition, or None if that is missing, incomplete or in IDL."""
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore  # It is slow to import.

    with suppress(Exception):  # Its parser and its code generator have errors of their own.
        types = get_typestore(Stores.EMPTY)
        types.register(get_types_from_msg(definition, name))
        if definition.strip() and types.get_msgdef(name):
            return types
    return None


@cache
def _standard_types(is_ros1: bool) -> Any:
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    types = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.LATEST)
    if _standard_name("TFMessage") not in types.fielddefs:
        types.register(get_types_from_msg(_TF_DEFINITION, _standard_name("TFMessage")))
    return types
