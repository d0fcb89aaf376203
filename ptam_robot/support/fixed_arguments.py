"""Refusing an assignment that would look like a change of a running object, and do nothing."""

from inspect import signature


class FixedArguments:
    """A base for public classes whose arguments count only when the object is made."""

    def __setattr__(self, name: str, value: object) -> None:
        # A user's subclass may have attributes of these names, with meanings of its own.
        kind = type(self)
        if FixedArguments in kind.__bases__ and name in signature(kind).parameters:
            raise AttributeError(f"{name} is fixed once a {kind.__name__} is made; make a new one with {name}=...")
        super().__setattr__(name, value)
