"""Warns of topics that have fallen silent, on the node's own clock."""

import logging
import threading
import time

from ptam_robot.live.ros.adapters import Adapter

_log = logging.getLogger("ptam_robot")

# A topic that is silent for this long probably has a wrong name or a dead driver, and the user is told.
_MAX_SILENCE_S = 3.0
# Silence is looked for this often, which only decides how late that warning can be.
_CHECK_PERIOD_S = 0.5


class SilenceWatch:
    """Watches from a thread until `stop` is set. Under simulated time, a paused bag or simulator is no silence."""

    def __init__(self, adapter: Adapter, stop: threading.Event) -> None:
        self._adapter = adapter
        self._topics: dict[str, str] = {}
        self._silent_s: dict[str, float] = {}
        threading.Thread(target=self._watch, args=(stop,), name="silence", daemon=True).start()

    def expect(self, role: str, topic: str) -> None:
        self._topics[role] = topic

    def excuse(self, role: str) -> None:
        """Let this role's topic be silent from now on."""
        self._topics.pop(role, None)

    def heard(self, role: str) -> None:
        self._silent_s[role] = 0.0

    def _watch(self, stop: threading.Event) -> None:
        last_s, unclocked_s = self._now(), 0.0
        while not stop.wait(_CHECK_PERIOD_S):
            now_s = self._now()
            if now_s == 0:
                unclocked_s += _CHECK_PERIOD_S
                if unclocked_s == _MAX_SILENCE_S:
                    _log.warning("/clock is silent, and use_sim_time is set; play the bag with --clock, or unset it")
            # Simulated time begins anywhere, jumps, and may run fast, none of which makes a topic late.
            elapsed_s, last_s = min(max(now_s - last_s, 0.0), _CHECK_PERIOD_S), now_s
            for role, topic in sorted(self._topics.copy().items()):
                before_s = self._silent_s.get(role, 0.0)
                self._silent_s[role] = before_s + elapsed_s
                if before_s <= _MAX_SILENCE_S < self._silent_s[role]:
                    _log.warning("%s is silent; check its driver, or name another with --topic %s=NAME", topic, role)

    def _now(self) -> float:
        simulated_s = self._adapter.simulated_time()
        return time.monotonic() if simulated_s is None else simulated_s
