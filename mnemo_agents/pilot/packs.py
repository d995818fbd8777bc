"""Prompt packs: a folder of text files with `$placeholders`."""

import json
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from string import Template

from mnemo_agents.model.codec import digest
from mnemo_agents.model.errors import MnemoError

DEFAULT_PACK = "v1"

# Each text, with the placeholders that it may use. It must use the first.
_TEXTS = {
    "system": (),
    "plan": ("situation",),
    "repair": ("situation", "contract"),
    "feedback": ("reasons",),
}
_MAX_BYTES = 1024 * 1024


@dataclass(frozen=True, slots=True)
class Pack:
    texts: dict[str, str]

    @classmethod
    def named(cls, name: str | Path) -> "Pack":
        """A shipped version, or a folder. A text that the folder lacks is the default pack's."""
        shipped = Path(str(files("mnemo_agents.prompts")))
        folder = Path(name) if Path(name).is_dir() else shipped / name
        if not any((folder / f"{text}.txt").is_file() for text in _TEXTS):
            wanted = ", ".join(f"{text}.txt" for text in _TEXTS)
            raise MnemoError(
                f"{name} is no prompt pack. Use {DEFAULT_PACK}, or a folder of {wanted}."
            )
        places = {
            text: (folder / f"{text}.txt", shipped / DEFAULT_PACK / f"{text}.txt")
            for text in _TEXTS
        }
        return cls(
            {
                text: _read(own if own.is_file() else usual, text)
                for text, (own, usual) in places.items()
            }
        )

    @property
    def hash(self) -> str:
        return digest(self.texts)[:16]

    def fill(self, text: str, **values: str) -> str:
        return Template(self.texts[text]).substitute(values)


def _read(path: Path, kind: str) -> str:
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise MnemoError(f"{path} is past the limit of 1 MiB. Shorten it.")
        raw = path.read_bytes()
        text = "\n".join(raw.decode(json.detect_encoding(raw)).splitlines()).strip()
    except (OSError, UnicodeError):
        raise MnemoError(
            f"{path} cannot be read as UTF-8 or UTF-16 text. Save it as UTF-8."
        ) from None
    template, allowed = Template(text), _TEXTS[kind]
    used = set(template.get_identifiers())
    if not template.is_valid() or not set(allowed[:1]) <= used <= set(allowed):
        names = " and ".join(f"${name}" for name in allowed) or "no placeholder"
        raise MnemoError(f"{path} takes {names}. Write $$ for a dollar sign.")
    return text
