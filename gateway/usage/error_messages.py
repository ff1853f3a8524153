"""Which of a provider's error messages may be kept, given that no prompt ever is."""

import re

_ABOUT_THE_REQUEST = re.compile(
    r"\b4(00|22)\b|bad.?request|invalid.?(request|argument|prompt)|validation|unprocessable|content",
    re.IGNORECASE,
)
_OPENING = 80


def safe_message(error_type: str | None, message: str | None) -> str | None:
    """Return the message, unless it finds fault with the request, which it may then quote."""
    if not message or _ABOUT_THE_REQUEST.search(f"{error_type} {message[:_OPENING]}"):
        return None
    return message
