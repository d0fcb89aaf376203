"""What a stream's server is asked for."""

import os
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from ptam_robot import InputError, Rig
from ptam_robot.live.devices import open_device
from tests.support import SMALL

OPTIONS = "OPENCV_FFMPEG_CAPTURE_OPTIONS"
DESCRIPTION = "v=0\r\ns=camera\r\nt=0 0\r\nm=video 0 RTP/AVP 26\r\na=control:video\r\n"


def first_transport(server):
    """Answers as an RTSP camera does, until the client says how it wants the frames."""
    with server, server.accept()[0] as client:
        while "SETUP" not in (request := client.recv(4096).decode()):
            body, number = DESCRIPTION * request.startswith("DESCRIBE"), re.search(r"CSeq: (\d+)", request)[1]
            client.sendall(f"RTSP/1.0 200 OK\r\nCSeq: {number}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())
    return re.search(r"Transport: ([^;]*)", request)[1]


@pytest.mark.parametrize(
    ("users", "transport"), [(None, "TCP"), ("probesize;4096", "TCP"), ("rtsp_transport;udp", "UDP")]
)
def test_rtsp_comes_over_tcp_unless_the_user_chooses_otherwise(monkeypatch, users, transport):
    monkeypatch.setenv(OPTIONS, users) if users else monkeypatch.delenv(OPTIONS, raising=False)
    server = socket.create_server(("127.0.0.1", 0))
    server.settimeout(60)
    address = f"rtsp://127.0.0.1:{server.getsockname()[1]}/camera"
    with ThreadPoolExecutor() as threads, pytest.raises(InputError, match="no video"):
        asked = threads.submit(first_transport, server)
        open_device(address, Rig(SMALL))
    assert asked.result() == f"RTP/AVP/{transport}" and os.environ.get(OPTIONS) == users
