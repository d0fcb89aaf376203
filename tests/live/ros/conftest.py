"""A ROS of each version, on loopback only."""

import os
import socket
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support import free_port, lacking, started, until

DEBIAN = Path("/usr/lib/python3/dist-packages")
LOOPBACK_DDS = """<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
<transport_descriptors><transport_descriptor><transport_id>lo</transport_id><type>UDPv4</type>
<interfaceWhiteList><address>127.0.0.1</address></interfaceWhiteList></transport_descriptor></transport_descriptors>
<participant profile_name="lo" is_default_profile="true"><rtps>
<userTransports><transport_id>lo</transport_id></userTransports><useBuiltinTransports>false</useBuiltinTransports>
<builtin><metatrafficUnicastLocatorList><locator/></metatrafficUnicastLocatorList>
<initialPeersList><locator><udpv4><address>127.0.0.1</address></udpv4></locator></initialPeersList></builtin>
</rtps></participant></profiles>"""


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(params=[1, 2])
def ros(request, tmp_path):
    """The environment of a ROS of this version, with its master running."""
    env = os.environ | {"ROS_VERSION": str(request.param), "ROS_HOME": str(tmp_path)}
    with ExitStack() as stack:
        if request.param == 1:
            if not (DEBIAN / "rosmaster").exists():
                lacking("Debian's ROS 1")
            port = free_port()
            env |= {
                "PYTHONPATH": str(DEBIAN),
                "ROS_MASTER_URI": f"http://127.0.0.1:{port}",
                "ROS_IP": "127.0.0.1",
                "ROS_HOSTNAME": "127.0.0.1",
            }
            stack.enter_context(started("/usr/bin/rosmaster", "--core", "-p", port, env=env))
            until(lambda: listening(port))
        else:
            if not (find_spec("rclpy") and find_spec("tf2_msgs")):
                lacking("rclpy with tf2_msgs")
            (tmp_path / "dds.xml").write_text(LOOPBACK_DDS)
            env |= {
                "FASTDDS_DEFAULT_PROFILES_FILE": str(tmp_path / "dds.xml"),
                "ROS_AUTOMATIC_DISCOVERY_RANGE": "SYSTEM_DEFAULT",
            }
            env |= {"ROS_DOMAIN_ID": str(1 + os.getpid() % 100), "RMW_IMPLEMENTATION": "rmw_fastrtps_cpp"}
        yield env
