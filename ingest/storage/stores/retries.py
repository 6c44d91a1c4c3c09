"""Try a request again after a failure that may pass. Every store uses the same pauses and the same log."""

import logging
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
PAUSES = (0.25, 0.5, 1.0, 2.0)
"""The seconds to wait before each further try."""

logger = logging.getLogger(__name__)


def with_retries(call: Callable[[], T], is_transient: Callable[[Exception], bool], path: str) -> T:
    """Make a call, and make it again after each pause for as long as it fails with a transient error.

    `path` is what the call is about. It is logged, so it must hold no credential.
    """
    for pause in PAUSES:
        try:
            return call()
        except Exception as error:
            if not is_transient(error):
                raise
            log_retry(path, error, pause)
        time.sleep(pause)
    return call()


def log_retry(path: str, error: Exception, pause: float = 0) -> None:
    """Log at DEBUG that a request about a path is made again.

    Only the error's type and code are logged. Its text may quote a URL, a header or a login.
    """
    cause = type(error).__name__
    code = getattr(error, "status", None) or getattr(error, "errno", None)
    if isinstance(code, int):
        cause += f" {code}"
    logger.debug("%r: %s; trying again in %g s", path, cause, pause)
