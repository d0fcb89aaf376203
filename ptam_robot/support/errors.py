"""The error that users are meant to read."""


class InputError(ValueError):
    """Raised for bad input. The message is one or two lines that name the file, the cause and the remedy."""
