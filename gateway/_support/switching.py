"""Lets a thread do long work in Python without holding up the threads that answer senders."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_USUAL_SWITCH_SECONDS = sys.getswitchinterval()
_QUICK_SWITCH_SECONDS = 0.0002

# Like the interpreter's lock for which the threads compete, these belong to the whole process.
_busy_threads: set[int] = set()
_busy_lock = threading.Lock()


@contextmanager
def short_switch_interval() -> Iterator[None]:
    """Have threads hand over the interpreter's lock quickly while the block runs.

    A commit lets go of the lock dozens of times. Beside a busy thread, it would wait 5 ms to get
    it back each time.
    """
    with _busy_lock:
        _busy_threads.add(threading.get_ident())
        sys.setswitchinterval(_QUICK_SWITCH_SECONDS)
    try:
        yield
    finally:
        with _busy_lock:
            _busy_threads.remove(threading.get_ident())
            if not _busy_threads:
                sys.setswitchinterval(_USUAL_SWITCH_SECONDS)
