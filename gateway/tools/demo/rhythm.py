"""How busy the simulated users are, and who they are, at any time. The past and the present share it."""

import math
import zlib
from datetime import datetime
from functools import lru_cache

TENANTS = {
    "ember": "acme",
    "basalt": "acme",
    "quartz": "acme",
    "cinder": "globex",
    "marl": "globex",
    "flint": "initech",
}
"""The tenant of each golem."""
_FIRST_USERS = {"acme": 1000, "globex": 2000, "initech": 3000}
_USERS_A_TENANT = 60
_SESSION_SECONDS = 900
_REQUESTS_A_MINUTE = 6  # few enough that every call of five weeks loads in seconds
_BUSIEST_HOUR = 15
_WEEKDAY_LOADS = (1.05, 1.15, 1.2, 1.1, 1, 0.65, 0.6)


def requests_a_second(at: float) -> float:
    """Return the usual rate of requests at a time, which follows the local day and week."""
    local = datetime.fromtimestamp(at).astimezone()
    hours_from_peak = local.hour + local.minute / 60 - _BUSIEST_HOUR
    daily = 1 + 0.4 * math.cos(hours_from_peak / 24 * math.tau)
    return _REQUESTS_A_MINUTE / 60 * daily * _WEEKDAY_LOADS[local.weekday()]


def conversation(golem: str, at: float) -> tuple[str, str]:
    """Return the user and the session that a golem is serving at a time."""
    return _conversation(golem, int(at) // _SESSION_SECONDS)


@lru_cache(maxsize=256)
def _conversation(golem: str, period: int) -> tuple[str, str]:
    number = zlib.crc32(f"{golem} {period}".encode())
    return f"u-{_FIRST_USERS[TENANTS[golem]] + number % _USERS_A_TENANT}", f"chat-{number:08x}"
