"""The map that the threads share."""

import threading

from ptam_robot.map.tables import Snapshot


class Map:
    """The latest snapshot of the map. One writer commits whole snapshots, and readers lock only to take the latest."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._lock = threading.Lock()
        self._snapshot = snapshot

    def snapshot(self) -> Snapshot:
        """Return the latest snapshot, which stays valid however the map changes afterwards."""
        with self._lock:
            return self._snapshot

    def commit(self, snapshot: Snapshot) -> None:
        """Publish a snapshot to all readers."""
        with self._lock:
            self._snapshot = snapshot
