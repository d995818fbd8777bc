"""What counts as a copy of something in a source, and what does not."""
# ruff: noqa: RUF001, RUF003

import json
import random
import time
from datetime import UTC, date, datetime, timedelta, timezone
from datetime import time as clock_time
from decimal import Decimal
from pathlib import PurePosixPath
from uuid import UUID

import pytest
from pydantic import HttpUrl

from mnemo_agents.model.data import freeze
from mnemo_agents.rules.tokens import Phrases, Search, fingerprints

NOON = datetime(2031, 3, 4, 12, tzinfo=UTC)
KEY = UUID("6f1c2d3e-aaaa-4bbb-8ccc-0123456789ab")


def found_in(source, values, given=None):
    kept = fingerprints(freeze(source, "source"), given, "salt")
    return traced(kept, values)


def traced(kept, values):
    together = Search(values, "salt").read(kept)
    alone = {n for n, value in enumerate(values) if Search([value], "salt").read(kept)}
    assert together == alone
    return [values[n] for n in sorted(together)]


@pytest.mark.parametrize(
    ("source", "copies", "others"),
    [
        (
            "Clear /var/www/old.",
            ["/var/www/old"],
            ["/var/www", "/var/www/", "old", "/var/www/old/.."],
        ),
        ("up ../a/.. or (here).", ["../a/.."], ["../a/", "../a/.", "/a/..", "a", ".", ".."]),
        ('cd "." and ~/.ssh', [".", "~/.ssh"], ["/.ssh", ".ssh", "~"]),
        (r'open "C:\new\table.txt"', [r"C:\new\table.txt"], ["C", "ew", r"\new\table.txt"]),
        ("rm dist/* *.log", ["dist/*", "*.log"], ["dist", "dist/", "*", ".log", "log"]),
        (
            "**dist**, *a b* _c_d_ `e`",
            ["dist", "a b", "c_d", "e", "**dist**"],
            ["dist**", "*a", "c"],
        ),
        ("AB- and C++, +4420", ["AB-", "C++", "+4420"], ["AB", "AB+", "C", "C+", "4420"]),
        ("v 2.50, -7, −8, –9", ["2.50", 2.5, -7, -8], ["2.5", 2, 50, 7, "7", 8, 9]),
        ("-$40, $12,500.00, 15% 007", [-40, 12500, 15, "007"], [40, 12, 500, "12500", 7]),
        ("2,500,000 or 12,50 € or 1.250,75", [2500000, "12,50"], [500, 2, 50, 12, 75]),
        ("n,sum\n4,300\n5,120.50", [4, 300, 5, 120.5, "120.50"], [4300, 5120.5, 120]),
        ('8,900,ok,"1,250",3.50', [8, 900, "ok", 1250, 3.5], [8900, 250]),
        ("ids [7,301] and 201,202,203", [7, 301, 202, "203"], [7301, 30]),
        ("got [201,202,203]", [201, 202, 203], [201202203]),
        ("Mail eve@mail.org's box", ["eve@mail.org"], ["mail.org", "eve", "eve@mail"]),
        ("O'Neil said 'K9'", ["O'Neil", "K9"], ["O", "Neil"]),
        (
            "See <https://a.io/u/31/cart?sku=B-2&n=4#top>.",
            ["https://a.io/u/31/cart?sku=B-2&n=4#top", "31", 31, "B-2", 4],
            ["https://a.io/u/31", "https://a.io/u/31/cart?sku=B-2", "a.io", "3", "B"],
        ),
        ("id:44 at:09:15 aa:bb:cc k=Zm8= x=1&y=2", [44, "09:15", "Zm8=", 1], [15, "bb", "Zm8"]),
        ("9 Oak Road, Ely (UK)!", ["9 Oak Road, Ely (UK)"], ["9  Oak", " Oak", "Oak ", "Road Ely"]),
        (r'Got {"a":"l1\nl2","b":"Zo\u00eb \"Z\"","c":5}', ["l1\nl2", 'Zoë "Z"', 5], ["nl2", "Zo"]),
        (repr(Exception({"p": "a\\b", "q": "it's\tso"})), ["a\\b", "it's\tso"], ["b", "tso"]),
        ({"a": " x ", "b": "y", "ok": True, "n": 3}, [" x ", True, "3"], [" x  y", False, 1]),
        ("cafe\u0301 id\u200b7 कमला", ["cafe\u0301", "कमला"], ["cafe", "café", "id7", "id", "कमल"]),
        ("番号はＡ１２、価格は1,250円", ["Ａ１２", 1250], ["Ａ１", "A12", "Ａ１２３", 250, 12]),
        ("删除/srv/文件/tmp吧", ["/srv/文件/tmp"], ["/srv/", "/srv/文件"]),
        ("ที่K7ครับ", ["K7", "ที่"], ["ที", "K"]),
        ("김민수님 K7을 서울에서", ["김민수", "K7", "서울"], ["김민", "민수"]),
        ("\u200fK7\u200f، K8👍", ["K7", "K8"], ["K7\u200b"]),
        (
            "At 2031-03-04T12:00:00Z.",
            [NOON, "2031-03-04", date(2031, 3, 4)],
            [NOON.replace(tzinfo=None), datetime(2031, 3, 4), "2031-03-04T12:00:00+00:00", 2031],
        ),
        ("2031-03-04 12:00+00:00", [NOON], [NOON.replace(tzinfo=timezone(timedelta(hours=1)))]),
        ({"at": NOON, "sum": Decimal("9.50")}, [NOON, "2031-03-04T12:00:00Z", 9.5], ["9.5"]),
        (
            f"{str(KEY).upper()} 08:30 PT1H",
            [KEY, clock_time(8, 30), timedelta(hours=1)],
            [str(KEY)],
        ),
        (
            "https://a.io or out/",
            [HttpUrl("https://a.io"), PurePosixPath("out")],
            ["https://a.io/"],
        ),
        ("The pin is [secret]", [], ["[secret]"]),
    ],
)
def test_a_copy_is_found_and_a_part_or_a_likeness_is_not(source, copies, others):
    assert found_in(source, [*copies, *others]) == copies


ALPHABETS = [
    "abcdefgXYZ0123456789",
    "äöüßéñçőž",
    "абвгдежЖЯ",
    "αβγδεΩ",
    "ابتثجح٠١٢٣",
    "אבגדהו",
    "कखगचजािीुे्",
    "கஙசாிு்",
    "აბგდე",
    "ሀለሐመ",
    "ＡＢＣ０１２３",
    "김민수철영",
]
UNSPACED = ["東京都大阪府", "あいうえおカキク", "กขคงจ"]
FRAMES = [
    *("{}", "→ {}.", "({})", '"{}",', "'{}'", "«{}»", "「{}」", "**{}**", "_{}_", "`{}`", "[{}]"),
    *("| {} |", "%,{},%", "{}'s", "<%>{}</%>", "%%={};", "%%: {}?", "{}\r\n", "\t{}…", "{}。"),
]
STRAYS = [*"*+-/._ \u200b\u200d\u0301\u093e９7q", "/..", "/*"]


def word(dice, alphabet):
    letters = [letter for letter in alphabet if letter.isalnum()]
    parts = [
        dice.choice(letters) + "".join(dice.choices(alphabet, k=dice.randint(2, 5)))
        for _ in range(dice.randint(1, 3))
    ]
    return dice.choice("-./@_").join(parts)


def changes(dice, value, alphabet):
    for at in range(len(value) + 1):
        yield value[:at] + dice.choice([*STRAYS, *alphabet]) + value[at:]
        yield value[:at] + dice.choice([*STRAYS, *alphabet]) + value[at + 1 :]
        yield value[:at] + value[at + 1 :]
        yield value[:at] + value[at : at + 1].swapcase() + value[at + 1 :]
        yield value[:at]
        yield value[at:]


@pytest.mark.parametrize("alphabet", ALPHABETS)
def test_in_any_script_a_copy_is_found_and_no_change_of_it_is(alphabet):
    dice = random.Random(alphabet)
    for frame in FRAMES * 3:
        value = word(dice, alphabet)
        text = frame.format(value)
        source = dice.choice([text, {"%": [text]}, json.dumps([text]), f"% {json.dumps([text])}"])
        # A value with some of its real surroundings is a copy too.
        others = [c for c in changes(dice, value, alphabet) if c and (c in value or c not in text)]
        others = [other for other in others if other != value]
        kept = fingerprints(source, None, "salt")

        found = Search([value, *others], "salt").read(kept)

        assert [[value, *others][n] for n in sorted(found)] == [value], source


@pytest.mark.parametrize("alphabet", UNSPACED)
def test_without_spaces_only_what_stands_in_the_text_is_found(alphabet):
    dice = random.Random(alphabet)
    for _ in range(30):
        before, value, after = ("".join(dice.choices(alphabet, k=4)) for _ in range(3))
        code = word(dice, dice.choice([ALPHABETS[0], ALPHABETS[-2]]))
        text = before + value + after + code + before
        others = [other for other in changes(dice, value, alphabet) if other not in text]

        assert found_in(text, [value, code, code[:-1], code[1:], *others]) == [value, code]


@pytest.mark.parametrize(
    ("given", "result", "echo"),
    [
        ("k99", "No order #K99.", "#K99"),
        ("K99", "https://a.io/orders/K99", "K99"),
        (1250, "Cannot pay $1,250.00", "1,250.00"),
        ("701,702", "Missing: [701,702]", 702),
        (NOON, "Nothing at 2031-03-04T12:00Z", "2031-03-04T12:00Z"),
        (NOON, "Nothing on 2031-03-04", date(2031, 3, 4)),
        ("注文K99", "K99はありません", "K99"),
        ('{"id": "K\\u00e9"}', "No Ké", "Ké"),
    ],
)
def test_an_echo_is_no_source_however_it_was_tidied(given, result, echo):
    assert found_in(result, [echo]) == [echo]
    assert found_in(f"{result} Z5", [echo, "Z5"], {"query": given}) == ["Z5"]


def test_phrases_are_found_wherever_they_stand():
    dice = random.Random(1)
    for _ in range(200):
        text = "".join(dice.choices("ab", k=30))
        phrases = ["".join(dice.choices("ab", k=dice.randint(1, 5))) for _ in range(6)]
        expected = {
            (number, at)
            for number, phrase in enumerate(phrases)
            for at in range(len(text))
            if text[: at + 1].endswith(phrase)
        }

        assert set(Phrases(phrases).find(text)) == expected


# As format 2 wrote "Ship #K7 to Acme Inc. in /var/www for $1,250.50, कमला, Ｗ１７"
# in answer to "Ship".
FORMAT_2 = (
    " a6cb66ffa7e5ff c4ce3ba72b62c4 8d16c24d643327 4ee340b4b68fa0 f031f5b0242efc 0ec27b31f9f10a"
    " afd86516ddfcbd c4e4e7eb6f7ace 2855c02aa42270 f4ae7ca5f49307 d917785ceb1a73 1a78dee8db082a"
    "/ 84ba2bc563b510 1a78dee8db082a"
)


def test_a_note_of_format_2_still_shows_its_copies():
    copies = ["K7", "#K7", "Acme Inc.", "/var/www", 1250.5, "कमला"]
    others = ["k7", "K7*", "K7-", "K7９", "K7\u200b", "K7 ", "/var/www/../..", "Ｗ９９", "Ship"]

    assert traced(FORMAT_2, [*copies, *others]) == copies


def cost_of(text):
    began = time.process_time()
    kept = fingerprints(text, {"query": text}, "salt")
    for value in (text, text[: len(text) // 2] + "!", text[1:-1]):
        search = Search([value], "salt")
        search.read(kept)
        search.read(FORMAT_2)
    return time.process_time() - began


@pytest.fixture(scope="module")
def cost_of_prose():
    return cost_of(" ".join(f"word{n}" for n in range(10_000))[: 2**16])


@pytest.mark.parametrize(
    "unit", ["./", ".", "a ", "a.", "1,", "111,", "1.", "*a ", " _a", "'", ':"\\', "a:", "=", "字"]
)
def test_repetitive_text_costs_about_what_prose_does(unit, cost_of_prose):
    assert cost_of(unit * (2**16 // len(unit))) < 20 * cost_of_prose
