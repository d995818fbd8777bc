"""Names with placeholders, such as `order:{order_id}`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from uuid import UUID

from mnemo_agents.model.data import Data
from mnemo_agents.model.errors import Malformed, PolicyError
from mnemo_agents.model.names import check_entity, check_name

_PLACEHOLDER = re.compile(r"\{(@?[\w-]+(?:\.[\w-]+)*)\}")

# An id made for this call, for a thing that has no id of its own until the tool has run.
CALL = "@call"
# The id of the step's own entity.
ID = "@id"
# The id of the step's record.
RECORD = "@record"


@dataclass(frozen=True, slots=True)
class Template:
    """Text with placeholders that are filled from a step's data.

    `{a}` is the field `a`, and `{a.b}` is a key inside it. Nothing in it is evaluated.
    """

    text: str

    @classmethod
    def parse(cls, text: str, where: str, *, builtins: tuple[str, ...] = ()) -> "Template":
        """Check a template, or raise `PolicyError`. `builtins` are the `@` names allowed here."""
        if not isinstance(text, str) or not text or {"{", "}"} & set(_PLACEHOLDER.sub("", text)):
            raise PolicyError(
                f"{where}: {text!r} is not a template. Write text with placeholders in braces, "
                "as in 'order:{order_id}'."
            )
        for name in _PLACEHOLDER.findall(text):
            if name.startswith("@") and name not in builtins:
                allowed = " or ".join(f"{{{b}}}" for b in builtins) or "a field's name"
                raise PolicyError(f"{where}: {{{name}}} means nothing here. Use {allowed}.")
        return cls(text)

    @property
    def fields(self) -> set[str]:
        """The fields of the data that it reads."""
        names = _PLACEHOLDER.findall(self.text)
        return {name.partition(".")[0] for name in names if not name.startswith("@")}

    @property
    def paths(self) -> list[str]:
        """Its placeholders that name data, such as `a.b`."""
        return [name for name in _PLACEHOLDER.findall(self.text) if not name.startswith("@")]

    @property
    def machine(self) -> str:
        """The machine of the entity that it names."""
        return self.text.partition(":")[0]

    def fill(self, data: Data, *, entity: bool = False) -> str:
        """Make the name from this data, or raise `Malformed`.

        With `entity`, it must be an entity's.
        """

        def value_of(found: re.Match[str]) -> str:
            value: object = data
            for key in found[1].split("."):
                value = value.get(key) if isinstance(value, Mapping) else None
            # 7.0 and 7 must name the same thing, or a business key could be dodged.
            if isinstance(value, float) and value.is_integer():
                value = int(value)
            if isinstance(value, Decimal):
                return f"{value.normalize():f}" if abs(value.adjusted()) < 100 else str(value)
            if not isinstance(value, str | int | float | UUID | date) or not str(value).strip():
                raise Malformed(f"{found[1]} must be given, as text or a number.")
            return str(value)

        filled = _PLACEHOLDER.sub(value_of, self.text)
        try:
            return check_entity(filled) if entity else check_name(filled)
        except ValueError as error:
            raise Malformed(f"The name made from {self.text!r} {error}.") from None
