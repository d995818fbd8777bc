"""Text from users and models, made safe to show."""

import logging
import re

# Control characters, marks that reorder text, lone surrogates, and what XML refuses.
_HIDDEN = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def visible(text: str, keep: str = "") -> str:
    """Spells out each character that could steer a terminal or hide what is beside it."""
    return _HIDDEN.sub(lambda found: found[0] if found[0] in keep else ascii(found[0])[1:-1], text)


def _make_visible(record: logging.LogRecord) -> bool:
    """A logging filter that applies `visible` to each message and traceback."""
    record.msg, record.args = visible(record.getMessage()), ()
    if record.exc_info:
        record.exc_text = visible(logging.Formatter().formatException(record.exc_info), "\n")
    return True


# A warning often quotes a model's arguments, and ends up on a terminal.
logger = logging.getLogger("mnemo_agents")
logger.addFilter(_make_visible)
