"""Messages for missing optional libraries, which only some commands need."""

from collections.abc import Iterator
from contextlib import contextmanager

from ptam_robot.support.errors import InputError

_SYSTEM_PACKAGES = {"open3d": ", and on Debian the packages libgl1, libegl1 and libusb-1.0-0"}


@contextmanager
def needing_extra(extra: str, purpose: str) -> Iterator[None]:
    """Turn a failed import inside the block into an `InputError` that says which pip extra to install.

    `purpose` names the feature that needs the library, and begins the message.
    """
    try:
        yield
    except (ImportError, OSError) as error:
        raise InputError(
            f"{purpose} needs a library that does not load ({error}); "
            f"install ptam-robot's extra with pip install '.[{extra}]'{_SYSTEM_PACKAGES.get(extra, '')}"
        ) from None
