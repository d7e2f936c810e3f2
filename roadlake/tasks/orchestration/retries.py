"""Which errors are worth another attempt, and which are expected and need no traceback. Nothing here needs Prefect."""

import errno
import logging
import re
import time
from collections.abc import Callable
from typing import TypeVar

from roadlake.data_lake.errors import LakeDamaged, RoadlakeError, explain_damage

log = logging.getLogger(__name__)

RETRY_DELAYS_S = [2.0, 10.0]  # one for each retry
_DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PERMISSION_ERRNOS = (errno.EROFS, errno.EACCES, errno.EPERM)
_BAD_PATH_ERRNOS = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR)
_PERMANENT_ERRNOS = _DISK_FULL_ERRNOS + _PERMISSION_ERRNOS + _BAD_PATH_ERRNOS
_DENIED = "lacked the necessary privileges"  # how Polars and Delta say that a bucket answered 403
_COLOUR_CODE = re.compile(r"\x1b\[\d+m")

ReturnT = TypeVar("ReturnT")


def is_transient_error(error: object) -> bool:
    """Whether to retry: yes for storage and network faults; no for bad input, a full disk, a lost file or a bug."""
    if not isinstance(error, OSError) or isinstance(error, FileNotFoundError) or _DENIED in str(error):
        return False
    if isinstance(explain_damage(error), LakeDamaged):
        return False
    errno_in_text = re.search(r"\(os error (\d+)\)", str(error))  # Polars and Delta give the number only there
    error_number = int(errno_in_text[1]) if errno_in_text else error.errno
    return error_number not in _PERMANENT_ERRNOS


def is_expected_error(error: object) -> bool:
    """Whether the message says all there is to know. Any other error may be a bug, and is logged with its traceback."""
    return isinstance(error, BaseException) and isinstance(explain_damage(error), RoadlakeError | OSError)


def in_one_line(error: OSError) -> str:
    """Delta writes the causes of a storage fault on separate lines, with colours."""
    return " ".join(_COLOUR_CODE.sub("", str(error)).split())


def with_retries(work: Callable[[], ReturnT]) -> ReturnT:
    """Retry work that is no Prefect task in the same way as a task. It must be safe to repeat."""
    for delay_s in RETRY_DELAYS_S:
        try:
            return work()
        except OSError as error:
            if not is_transient_error(error):
                raise
            log.warning("%s. Trying again in %g s.", in_one_line(error), delay_s)
            time.sleep(delay_s)
    return work()
