"""How a value may be written in a source: where it may begin and end, and how it may be spelt.

A text is split into pieces that join up to it again, with nothing dropped. A value is a copy if
its pieces stand in a row between two cuts. All that is forgiven is thus in the source: the cuts.
They are found from a mask, which is the text with each character that can surround a value
replaced by a sign for its role. Every pattern here must take time in proportion to the text.

Text has one spelling. A number or a moment has many, so both sides reduce it to a `Key`.
"""

import json
import re
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import lru_cache, partial
from itertools import accumulate, islice
from pathlib import PurePath
from typing import Literal, NamedTuple
from uuid import UUID

from pydantic import AnyUrl
from pydantic_core import to_jsonable_python

from mnemo_agents.model.codec import plain
from mnemo_agents.model.data import freeze

# Thai, Lao, Burmese and Khmer without their digits, then kana and Han.
UNSPACED = (
    "\u0e01-\u0e3a\u0e40-\u0e4f\u0e81-\u0ecf\u1000-\u103f\u1780-\u17d3"
    "\u3005-\u3007\u3041-\u30fa\u30fc-\u30ff\u3400-\u9fff\uf900-\ufaff\uff66-\uff9f"
    "\U00020000-\U0003ffff"
)
HANGUL = "\uac00-\ud7a3"
CURRENCY = "$\u00a2-\u00a5\u0e3f\u20a0-\u20c0\uffe5"
# What stands between values, and is inside none but a phrase.
SEPARATORS = (
    r',;|()\[\]{}<>"`'
    "\u00a1\u00ab\u00bb\u00bf\u2014\u2018\u201a-\u201e\u2022\u2026\u2039\u203a"
    # The commas and full stops of Greek, Armenian, Arabic, Devanagari, Burmese, Ethiopic, Khmer.
    "\u037e\u0589\u060c\u061b\u061f\u06d4\u0964\u0965\u104a\u104b\u1362-\u1364\u17d4"
    # Those of Chinese and Japanese, with their brackets.
    "\u3001\u3002\u3008-\u3011\u3014-\u301b\u30fb\uff01\uff08\uff09\uff0c\uff1a\uff1b\uff1d\uff1f"
    "\uff3b\uff3d\uff5c\uff61-\uff64"
    # Marks of the direction of writing, and of byte order.
    "\u200e\u200f\u202a-\u202c\u2066-\u2069\ufeff"
)
# Arrows, the lines of a table, and emoji.
_PICTURES = "\u2190-\u21ff\u2500-\u27bf\u2b00-\u2bff\U0001f000-\U0001faff"
_PICTURE = f"[{_PICTURES}][{_PICTURES}\ufe0f\u200d]*+"
_PUNCTUATION = rf"!-/:-@\[-`{{-~\u2013\u2019{SEPARATORS}{CURRENCY}"

# The store holds hashes of these pieces, so a change here needs a new form of note. A word is
# whatever is not listed, so that an accent or an invisible character is part of its word.
_PIECE = re.compile(
    rf"[^\s{_PUNCTUATION}{_PICTURES}{UNSPACED}{HANGUL}]++"
    rf"|\s++|(?:\.{{0,2}}[/\\])++|\*++|_++|~++|{_PICTURE}|.",
    re.DOTALL,
)

# The roles in a mask. A space stands for all white space.
_EDGE = "\x00"  # before the text, and after it
_APART = "\x01"  # a value may end before it, and begin after it
_LEADS = "\x02"  # a value may begin after it: the # of #W17
_TRAILS = "\x03"  # a value may end before it: a full stop
_OPENS, _CLOSES = "\x04", "\x05"  # Markdown's emphasis
_LETTER = "\x06"  # of a script without spaces
_ACCENT = "\x07"  # on such a letter
_SYLLABLE = "\x08"  # of Korean, which has spaces, but none round a foreign word
_GAPS = f"{_EDGE} {_APART}{_OPENS}{_CLOSES}"
_NO_ROLES = str.maketrans(dict.fromkeys(map(chr, range(9)), "x"))
# In the mask of a number: a comma that is part of it.
_INNER_COMMA = "^"

# What a piece allows. Emphasis may be the edge of a value only if the value has its other half.
NEITHER, BEGINS, ENDS, BOTH, OPENING, CLOSING = "-", "b", "e", "w", "(", ")"

_EMPHASES = (
    re.compile(r"(?<![A-Za-z0-9*/\\.])(\*{1,3}+)([^\s*][^\n*]*+)(?<!\s)\1(?![A-Za-z0-9*/]|\.\w)"),
    re.compile(r"(?<![A-Za-z0-9~])(~~)([^\s~][^\n~]*+)\1"),
    re.compile(
        r"(?<![\w/\\.])(_{1,3}+)([^\s_](?:[^\n_]|(?<=[^\W_])_(?=[^\W_]))*+)\1(?![\w/]|\.\w)"
    ),
)
_WITH_COMMAS = re.compile(
    rf"(?<![A-Za-z0-9,.])(?<![A-Za-z0-9][-/])(?<![0-9]:)(?<!,[-{CURRENCY}])"
    r"[0-9]++(?:[,.][0-9]++)++(?!,[^\s\"])"
)
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}(?:,[0-9]{3})+(?:\.[0-9]+)?")
_DECIMAL_COMMA = re.compile(r"[0-9]{1,3}(?:\.[0-9]{3})+,[0-9]{1,2}")
_THREE_DIGIT_IDS = re.compile(r"[1-9][0-9]{2}(?:,[1-9][0-9]{2}){2,}")
_IS_CURRENCY = re.compile(f"[{CURRENCY}]")
_NOT_A_HEADER = re.compile(r", |[0-9],[0-9]")
_ACCENTS = "".join(
    letter
    for letter in map(chr, [*range(0xE00, 0xED0), *range(0x1000, 0x1040), *range(0x1780, 0x17D4)])
    if unicodedata.category(letter).startswith("M")
)
_PARTICLES = "입니다|이에요|예요|에서|에게|으로|부터|까지|님|씨|은|는|이|가|을|를|에|의|와|과|로"
_END = f"(?=[{_GAPS}])"

# Each pattern in turn, and the role of the characters that it matches.
_SURROUNDINGS = (
    (re.compile(r"(?<=[0-9])[\u00a0\u2009\u202f](?=[0-9]{3})"), "x"),
    (re.compile(r"[^\S ]"), " "),
    (re.compile(f"[{SEPARATORS}]++|{_PICTURE}"), _APART),
    (re.compile(f"[{_ACCENTS}\u3099\u309a\uff9e\uff9f]++"), _ACCENT),
    (re.compile(f"[{UNSPACED}]++"), _LETTER),
    (re.compile(f"(?<=[{HANGUL}])(?:{_PARTICLES})(?![{HANGUL}])"), _TRAILS),
    (re.compile(f"[{HANGUL}]++"), _SYLLABLE),
    # A possessive, then any apostrophe that is not inside a word.
    (re.compile(rf"(?<=[^{_GAPS}=:])['\u2019]s(?=[.!?:]{{0,3}}[{_GAPS}])"), _TRAILS),
    (re.compile(rf"['\u2019](?:(?!\w)|(?<=[{_GAPS}=:{_LETTER}].)|(?<=[{_GAPS}=]b.))"), _APART),
    # A dash, unless it is a minus sign.
    (re.compile(r"\u2013(?:(?![0-9])|(?<=\w.))"), _APART),
    # The end of a sentence. The dots of `app/..` and of `git add .` are no such thing.
    (re.compile(rf"(?<![{_GAPS}.!?:])(?!(?<=[/\\])\.\.)[.!?:]++{_END}"), _TRAILS),
    (re.compile(rf"(?<=[{_APART}{_CLOSES}])[.!?:]++(?=[ {_EDGE}])"), _TRAILS),
    (re.compile(rf"(?<=[0-9])[%{CURRENCY}](?=[{_GAPS}{_TRAILS}{_LETTER}])"), _TRAILS),
)
_URL = re.compile(
    rf"(?<![A-Za-z0-9])(?:[A-Za-z][A-Za-z0-9+]{{0,20}}+://|www\.)[^{_GAPS}{_TRAILS}]++"
)
# The same, once no URL can be taken for labels and values.
_LABELS = (
    (re.compile(rf"(?<!=)=(?![={_GAPS}{_TRAILS}])|=(?=[{_APART}])(?<!==)"), _APART),
    (re.compile(rf"&(?=\w{{1,40}}+{_APART})"), _APART),
    (re.compile(rf":(?!:)(?<=[{_APART}{_CLOSES}{_LETTER}{_SYLLABLE}]:)"), _APART),
    (re.compile(rf"#(?=\w)|@(?<=[{_GAPS}]@)(?=\w)"), _LEADS),
    (re.compile(rf"[{CURRENCY}](?=-?[0-9.])(?<![-\u2212\u2013].)"), _LEADS),
)
# Only the first colon of a word can end a label, and not that of a time, a drive or an address.
_LABEL = re.compile(
    rf"(?<=[{_GAPS}])(?![A-Za-z]:[/\\]|(?:[0-9A-Fa-f]{{0,4}}+:){{2}})"
    rf"([^{_GAPS}:]++):(?!:|(?<=[0-9]:)[0-9])"
)
# What ties the parts of a path, an address or a signed number together.
_JOINERS = "/\\@_-.*"


def pieces_of(text: str, most: int) -> list[str]:
    """The first pieces of a text: words, runs of white space, and marks of punctuation."""
    if len(text) <= most:
        return _PIECE.findall(text)
    return [found[0] for found in islice(_PIECE.finditer(text), most)]


class Cuts:
    """The places in one text at which a value may begin or end.

    Attributes:
        urls: The URLs in the text. A value cannot begin or end inside one.
    """

    def __init__(self, text: str) -> None:
        self.urls: list[str] = []
        self._text = text
        mask = text.translate(_NO_ROLES)
        if "," in mask:
            mask = _with_numbers_joined(mask)
        for emphasis in _EMPHASES:
            mask = emphasis.sub(_emphasized, mask)
        mask = _masked(f"{_EDGE}{mask}{_EDGE}", _SURROUNDINGS)
        mask = _masked(_URL.sub(self._set_aside, mask), _LABELS)
        self._mask = _LABEL.sub(rf"\1{_APART}", mask) if ":" in mask else mask

    def surround(self, start: int, end: int) -> bool:
        """Whether `text[start:end]` stands alone."""
        return _cut(self._mask[start : start + 2])[0] and _cut(self._mask[end : end + 2])[1]

    def is_one_number(self, start: int, end: int) -> bool:
        """Whether these digits stand alone, and any commas among them can be a number's."""
        is_list = _APART in self._mask[start + 1 : end + 1]
        if is_list and not self._may_be_either(start, end):
            return False
        return self.surround(start, end)

    def _may_be_either(self, start: int, end: int) -> bool:
        """Whether this is the likes of 101,102,103 in a sentence, outside brackets and rows."""
        before, after = self._text[max(start - 1, 0) : start], self._text[end : end + 2]
        has_next_field = after.startswith(",") and after.strip() != ","
        is_in_a_row = before in ("[", "{", ",", "\n") or has_next_field
        return not is_in_a_row and bool(_THREE_DIGIT_IDS.fullmatch(self._text, start, end))

    def flags(self, pieces: list[str]) -> str:
        """A letter for each of the text's first pieces, which says what it allows."""
        mask = self._mask
        start = 0
        flags = []
        for end in accumulate(map(len, pieces)):
            flags.append(_flag(mask[start : start + 2], mask[end : end + 2]))
            start = end
        return "".join(flags)

    def _set_aside(self, url: re.Match[str]) -> str:
        self.urls.append(self._text[url.start() - 1 : url.end() - 1])
        # A sentence in a script without spaces may go on straight after it.
        return re.sub(f"[^{_LETTER}{_ACCENT}{_SYLLABLE}/]", "x", url[0])


def _masked(mask: str, roles: tuple[tuple[re.Pattern[str], str], ...]) -> str:
    """Replace what each pattern matches with the sign of its role."""
    for pattern, role in roles:
        mask = pattern.sub(partial(_in_role, role), mask)
    return mask


def _in_role(role: str, found: re.Match[str]) -> str:
    return role * len(found[0])


def _emphasized(found: re.Match[str]) -> str:
    return f"{_OPENS * len(found[1])}{found[2]}{_CLOSES * len(found[1])}"


def _with_numbers_joined(text: str) -> str:
    """Mask the commas that are inside a number, as in 1,250. Those of a CSV row are not."""
    lines = []
    commas_in_header = 0
    for line in text.split("\n"):
        commas = line.count(",")
        if commas and commas != commas_in_header:
            if not _NOT_A_HEADER.search(line):
                commas_in_header = commas
            line = _WITH_COMMAS.sub(_joined_if_one_number, line)
        elif not commas:
            commas_in_header = 0
        lines.append(line)
    return "\n".join(lines)


def _joined_if_one_number(found: re.Match[str]) -> str:
    """Mask the commas among these digits, if they group one number and do not part a list."""
    digits, line = found[0], found.string
    before = line[max(found.start() - 1, 0) : found.start()]
    after = line[found.end() : found.end() + 2]
    is_in_brackets = before in ("[", "{") and not after.startswith(" ")
    if _IS_CURRENCY.search(before + after):
        is_one = True
    elif is_in_brackets or _THREE_DIGIT_IDS.fullmatch(digits):
        is_one = False
    else:
        is_one = bool(_THOUSANDS.fullmatch(digits) or _DECIMAL_COMMA.fullmatch(digits))
    return digits.replace(",", _INNER_COMMA) if is_one else digits


@lru_cache(maxsize=16384)
def _flag(at_start: str, at_end: str) -> str:
    """The letter for a piece, given the mask's two characters round each of its ends."""
    begins, ends = _cut(at_start)[0], _cut(at_end)[1]
    if at_start[1] == _OPENS:
        return OPENING
    if at_start[1] == _CLOSES:
        return CLOSING
    if begins:
        return BOTH if ends else BEGINS
    return ENDS if ends else NEITHER


@lru_cache(maxsize=16384)
def _cut(roles: str) -> tuple[bool, bool]:
    """Whether a value may begin, and whether one may end, between two characters of a mask."""
    left, right = roles[0], roles[1]
    if _EDGE in roles:
        return True, True
    is_attached = right > "~" and unicodedata.category(right) in ("Mn", "Mc", "Me", "Cf")
    if left != " " and (is_attached or right == _ACCENT):
        return False, False
    begins = left in _GAPS or left == _LEADS
    ends = right in _GAPS or right == _TRAILS
    leaves_korean = roles.count(_SYLLABLE) == 1 and right not in _JOINERS
    is_unspaced = _LETTER in roles or left == _ACCENT or leaves_korean
    if is_unspaced and left not in _JOINERS:
        begins = True
        ends = ends or right not in _JOINERS
    return begins and right not in (" ", _TRAILS), ends and left not in (" ", _LEADS)


# How many times text may have been quoted inside other text.
_MAX_QUOTING = 3
# A number with a larger exponent is not written out in full.
_MAX_EXPONENT = 400

_NUMBER = re.compile(
    rf"(?<![0-9.,])([-+\u2212][{CURRENCY}]?)?"
    r"((?:[1-9][0-9]{0,2}(?:,[0-9]{3})++|[1-9][0-9]*+|0)(?:\.[0-9]++)?|\.[0-9]++)"
)
_DECIMAL = re.compile(r"(?<![0-9.])([-+\u2212])?((?:[1-9][0-9]*+|0)\.[0-9]++)")
_MOMENT = re.compile(
    r"([0-9]{4}-[0-9]{2}-[0-9]{2})"
    r"(?:[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]{1,9})?)?(?:Z|[-+][0-9]{2}(?::?[0-9]{2})?)?)?"
)
_URL_SEGMENT = re.compile(r"[/?&#=]([^/?&#=]+)")
_URL_PARAMETER = re.compile(r"=([^&#]+)")
_QUOTED = re.compile(r"""(?:^|[\[{(,:=] ?)("(?:[^"\\\n]|\\.)*+"|'(?:[^'\\\n]|\\.)*+')""")
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|x[0-9a-fA-F]{2}|U000[0-9a-fA-F]{5}|.)")
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t", "\\": "\\", "/": "/", '"': '"', "'": "'"}
_WINDOWS_PATH = re.compile(r"[A-Za-z]:\\[^\\]")
_TERM = re.compile(rf"[{UNSPACED}{HANGUL}]|(?:[^\s:=&{SEPARATORS}{UNSPACED}{HANGUL}]|:(?=\d\d))++")
_WITH_NUMBER_SIGN = re.compile(r"#[A-Za-z]*+[0-9][A-Za-z0-9-]*+")
_CORE = re.compile(r"(?:-(?=[0-9]))?[^\W_](?:.*[^\W_])?")


class Key(NamedTuple):
    """A value that is matched as a whole, whichever way it was written."""

    kind: Literal["text", "number", "moment", "accepted"]
    text: str


def in_source(value: object, quoting: int = 0) -> Iterator[str | Key]:
    """The texts in frozen data, and the keys of what it holds in other forms."""
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield name
            yield from in_source(item, quoting)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from in_source(item, quoting)
    elif isinstance(value, str):
        yield from _in_string(value, quoting)
    elif value is not None:
        yield from of_value(value, is_source=True)


def _in_string(text: str, quoting: int) -> Iterator[str | Key]:
    """Yield the texts in a string, with any JSON or quoted text inside it read too."""
    if quoting < _MAX_QUOTING and text.lstrip().startswith(("{", "[")):
        with suppress(ValueError, ArithmeticError, RecursionError):
            inner = list(in_source(json.loads(text, parse_float=Decimal), quoting + 1))
            yield Key("text", text)
            yield from inner
            return
    yield text
    if quoting < _MAX_QUOTING and "\\" in text:
        for quoted in _QUOTED.findall(text):
            if "\\" in quoted and not _WINDOWS_PATH.search(quoted):
                with suppress(KeyError, UnicodeError):  # a backslash that is no escape
                    yield from _in_string(_unescaped(quoted[1:-1]), quoting + 1)


def _unescaped(text: str) -> str:
    def character(escape: re.Match[str]) -> str:
        code = escape[1]
        return _ESCAPED[code] if len(code) == 1 else chr(int(code[1:], 16))

    # JSON writes a character beyond the first 65,536 as two escapes.
    return _ESCAPE.sub(character, text).encode("utf-16", "surrogatepass").decode("utf-16")


def keys_in(text: str, cuts: Cuts) -> Iterator[Key]:
    """What a source's text holds besides its pieces: numbers, moments and the segments of URLs."""
    # In a CSV row, the first pattern may run two fields together. The second finds those alone.
    for found in (*_NUMBER.finditer(text), *_DECIMAL.finditer(text)):
        if not found[0].isdigit() and cuts.is_one_number(*found.span()):
            yield Key("number", _number_in(found))
    for found in _MOMENT.finditer(text):
        if cuts.surround(*found.span()) and (moment := _moment(found[0])):
            yield Key("moment", moment)
            yield Key("text", found[1])
    for url in cuts.urls:
        after_scheme = url.partition("://")[2] or url
        for segment in (*_URL_SEGMENT.findall(after_scheme), *_URL_PARAMETER.findall(url)):
            yield Key("text", segment)


def of_value(value: object, *, is_source: bool = False) -> list[str | Key]:
    """The spellings of one value that is not a list or a dict.

    With `is_source`, only those in which a model can have seen it in a result.
    """
    if isinstance(value, Key):
        return [value]
    if isinstance(value, bool):
        return [str(value), str(value).lower()]
    if isinstance(value, str):
        return [str.__str__(value)]
    if isinstance(value, int | float | Decimal):
        shortest = _number(Decimal(str(value)))
        if not is_source:
            return [str(value), shortest, Key("number", shortest)]
        return [shortest] if shortest == str(value) else [str(value), Key("number", shortest)]
    if isinstance(value, datetime):
        written = value.isoformat()
        return [written, str(value), written.replace("+00:00", "Z"), Key("moment", written)]
    if isinstance(value, time):
        written = value.isoformat()
        is_round = not (value.second or value.microsecond)
        brief = value.isoformat("minutes") if is_round else written
        return [written, brief, written.replace("+00:00", "Z")]
    if isinstance(value, date):
        return [value.isoformat()]
    if isinstance(value, timedelta):
        return [to_jsonable_python(value), str(value), *of_value(value.total_seconds())]
    if isinstance(value, UUID):
        return [str(value)] if is_source else [str(value), str(value).upper(), value.hex]
    if isinstance(value, bytes):
        return [value.decode(errors="backslashreplace")]
    # These two types add or drop a slash by themselves, whatever the model wrote.
    if isinstance(value, AnyUrl) and value.path == "/" and not (value.query or value.fragment):
        return [str(value), str(value).removesuffix("/")]
    if isinstance(value, PurePath):
        return [str(value), f"{value}/", *([] if value.is_absolute() else [f"./{value}"])]
    return [str(plain(freeze(value, "argument")))]


def as_accepted(value: object) -> Key | None:
    """For an id with a number sign, such as #W17: the key that says a tool has accepted it so."""
    if isinstance(value, str) and _WITH_NUMBER_SIGN.fullmatch(value):
        return Key("accepted", value)
    return None


def terms(spelling: str | Key) -> set[str]:
    """The words of a spelling, without their case, their punctuation or a number's form.

    A result echoes a value if the call's arguments had all of its terms. They are loose on
    purpose, since a tool may tidy what it was given before it says it back.
    """
    if isinstance(spelling, Key) and spelling.kind != "text":
        return {spelling.text.casefold()}
    text = spelling.text if isinstance(spelling, Key) else spelling
    if _MOMENT.fullmatch(text) and (moment := _moment(text)):
        return {moment.casefold()}
    if number := _NUMBER.fullmatch(text):
        return {_number_in(number)}
    return words(text)


def words(text: str) -> set[str]:
    """The terms of a text that is read word by word."""
    found = set()
    for term in set(_TERM.findall(text)):
        core = _CORE.search(term.removesuffix("'s"))
        word = core[0] if core else term
        number = _NUMBER.fullmatch(word)
        found.add(_number_in(number) if number else word.casefold())
    return found


def _number_in(found: re.Match[str]) -> str:
    sign = "" if (found[1] or "+").startswith("+") else "-"
    return _number(Decimal(sign + found[2].replace(",", "")))


def _number(number: Decimal) -> str:
    """The shortest plain spelling."""
    if not number.is_finite() or abs(number.adjusted()) > _MAX_EXPONENT:
        return str(number)
    text = f"{number:f}" if number else "0"
    return text.rstrip("0").removesuffix(".") if "." in text else text


def _moment(text: str) -> str | None:
    try:
        return datetime.fromisoformat(text).isoformat()
    except ValueError:
        return None
