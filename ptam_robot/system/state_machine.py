"""A finite-state machine whose transitions stand in one table."""

from collections.abc import Mapping
from enum import Enum
from typing import Generic, TypeVar

Stage = TypeVar("Stage", bound=Enum)
Event = TypeVar("Event", bound=Enum)


class StateMachine(Generic[Stage, Event]):
    """Its states are called stages, to tell them from the `State` that users see and from the filter's state."""

    def __init__(self, first: Stage, transitions: Mapping[tuple[Stage, Event], Stage]) -> None:
        self.stage = first
        self._transitions = transitions

    def handle(self, event: Event) -> None:
        """Follow the transition for this event. If the table has none, the stage stays as it is."""
        self.stage = self._transitions.get((self.stage, event), self.stage)
