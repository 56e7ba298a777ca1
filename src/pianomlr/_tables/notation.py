"""Numbers that are written with a unit, or as times."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from .cells import Numbers, clean, missing_spellings, read_numbers, spellings, with_strays
from .data import Table

# A suffix may hold digits, as m2 does, but does not start like the rest of a date or a range.
_QUANTITY = re.compile(
    r"([^\d+-]{0,12}?) ?([-+\u2212]?[.,]?\d(?:[\d.,' ]*\d)?(?:[eE][-+]?\d+)?+) ?"
    r"((?:[^\d\s.,:/_+-]|/(?=\D))\S{0,15}(?: [^\d\s]{1,12})?)?"
)
_CURRENCY = re.compile(
    r"USD|EUR|GBP|JPY|CNY|RMB|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|INR|BRL|MXN|ZAR|KRW"
    r"|HKD|SGD|IDR|MYR|THB|PHP|AED|SAR|ILS|NGN|KES|(?:Rs|Rp|kr|Fr|zł|Kč)\.?|\D*[$€£¥₹]"
)
# pandas writes a duration with its days, and Excel a time of day with the date of day zero.
_TIME = re.compile(
    r"(?:(?P<days>\d{1,6}) days?,? |1899-12-3[01] )?(?P<first>\d{1,3}):(?P<second>[0-5]\d)"
    r"(?::(?P<third>[0-5]\d))?(?P<fraction>\.\d+)?(?: ?(?P<half>[AaPp])\.?[Mm]\.?)?Z?"
)
_LIKE_A_TIME = re.compile(r"\d{1,3}:[0-5]\d(?:[:. ][\w:. ]{1,12})?(?:[-+]\d\d(?::?\d\d)?)?")


def _normal(text: str) -> str:
    return unicodedata.normalize("NFKC", clean(text))


def present(table: Table, name: str) -> list[str]:
    """The different cells that would not be missing among numbers."""
    missing = missing_spellings(table.options, numeric=True)
    texts = map(_normal, spellings(table, name)[0])
    return [text for text in texts if text and text.lower() not in missing]


def _parts(text: str) -> tuple[tuple[str, str], str] | None:
    """A cell's prefix and suffix, and the number between them."""
    sign = "-" if text[:1] == "-" and not text[1:2].isdigit() else ""  # As in -USD 5.
    if not (found := _QUANTITY.fullmatch(text.removeprefix(sign))):
        return None
    suffix = found[3] or ""
    singular = suffix.removesuffix("s") if len(suffix) > 3 else suffix  # But ms is not m.
    return (found[1], singular), sign + found[2]


def is_quantity(text: str) -> bool:
    found = _QUANTITY.fullmatch(text)
    return bool(found and (is_currency(found[1]) or (not found[1] and found[3])))


def is_currency(prefix: str) -> bool:
    return bool(_CURRENCY.fullmatch(prefix))


def shared_unit(texts: Sequence[str]) -> tuple[str, str] | None:
    """The prefix and suffix, if all cells with digits have the same. Zero needs none."""
    unit = None
    for text in texts:
        if text == "0" or not re.search(r"\d", text):
            continue
        parts = _parts(text)
        if not parts or not any(parts[0]) or parts[0] != (unit or parts[0]) or is_code(parts[1]):
            return None
        unit = parts[0]
        if unit[0] and not is_currency(unit[0]) and not text.startswith(unit[0] + " "):
            return None  # C85 and item_3 are names.
    return unit


def is_code(text: str) -> bool:
    """Digits with a leading zero, as in a postcode."""
    return len(text) > 1 and text[0] == "0" and text.isdecimal()


def quantities(table: Table, name: str, unit: Sequence[str]) -> Numbers:
    """`numbers` of cells that have this unit, or none."""

    def bare(text: str) -> str:
        parts = _parts(_normal(text))
        return parts[1] if parts and parts[0] == tuple(unit) else text

    texts, places = spellings(table, name)
    return with_strays(read_numbers(table, name, list(map(bare, texts)))[places])


def is_time(text: str) -> bool:
    return bool(_TIME.fullmatch(text) or _LIKE_A_TIME.fullmatch(text))


def are_times(texts: Sequence[str]) -> bool:
    """Beside 1:02:10, it is open whether 59:30 starts with hours."""
    shapes = set()
    for found in map(_TIME.fullmatch, texts):
        if not found:
            return False
        shapes.add("h:m:s" if found["third"] else "m:s" if found["fraction"] else "h:m")
    return len(shapes) == 1


def _seconds(text: str) -> float:
    if not (found := _TIME.fullmatch(text)):
        return math.inf
    days, first, second, third, fraction = (float(part or 0) for part in found.groups()[:5])
    if found["fraction"] and not found["third"]:
        return 60 * first + second + fraction
    if found["half"]:
        first = first % 12 + 12 * (found["half"] in "Pp")
    return 60 * (60 * (24 * days + first) + second) + third + fraction


def times(table: Table, name: str) -> Numbers:
    """`numbers` of times of day or durations, in seconds."""
    texts, places = spellings(table, name)
    seconds = {text: _seconds(text) for text in present(table, name)}
    return with_strays(np.array([seconds.get(_normal(text), math.nan) for text in texts])[places])
