"""The map that the threads share."""

import threading

from ptam_robot.map.tables import Snapshot


class Map:
    """One writer commits whole snapshots; readers hold the lock only to take the latest."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._lock = threading.Lock()
        self._snapshot = snapshot

    def snapshot(self) -> Snapshot:
        with self._lock:
            return self._snapshot

    def commit(self, snapshot: Snapshot) -> None:
        with self._lock:
            self._snapshot = snapshot
