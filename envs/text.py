"""Text as editors save it and as people paste it."""

from __future__ import annotations

import codecs
import difflib
import re
import unicodedata
from collections.abc import Iterable

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = {
    "-": "−–—‐‑‒",
    "*": "×·⋅∙∗",
    "/": "÷∕⁄",
    "<=": "≤⩽",
    ">=": "≥⩾",
    '"': "“”„",
    "'": "‘’",
    " ": "\f",
    "": "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad\x1a",
}
_PLAIN = {ord(fancy): plain for plain, group in _LOOKALIKES.items() for fancy in group}
_RAISED = "".join(
    character
    for character in map(chr, range(0x2E00))  # beyond lie only scripts that no formula is in
    if unicodedata.decomposition(character).startswith("<super>")
)


def decode(data: bytes) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with or without a mark, or else the Western code page.

    Another code page garbles comments, and letters in names, but each in the same way throughout.
    """
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    if data.count(0) > len(data) / 8:
        big_endian = data[::2].count(0) > data[1::2].count(0)
        return data.decode("utf-16-be" if big_endian else "utf-16-le", "replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def plain(text: str) -> str:
    """Replace typographic signs by those on a keyboard, x² by x^2, and e⁻ˣ by e^(-x)."""
    text = re.sub(rf"([{_RAISED}]+(?:[^\S\r\n]+[{_RAISED}]+)*)(?=([\w.]?))", _exponent, text)
    text = re.sub("[₊₋₌₍₎]", r"_\g<0>", text)  # or x₋₁ would become x - 1
    text = re.sub("[¼-¾⅐-⅞]", r"(\g<0>)", text)  # or x^½ would become x^1/2
    return unicodedata.normalize("NFKC", text).translate(_PLAIN)


def _exponent(match: re.Match[str]) -> str:
    """In parentheses, unless it is a whole number that what follows cannot lengthen."""
    raised, following = match.groups()
    whole = re.fullmatch("[⁺⁻]?[⁰¹²³⁴-⁹]+", raised) and not following
    return f"^{raised}" if whole else f"^({raised})"


def quoted(value: object) -> str:
    """A user's value, short enough for a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    words = list(known)
    folded = {candidate.lower(): candidate for candidate in words}
    if nearest := difflib.get_close_matches(word[:100].lower(), folded, n=1):
        return f"Did you mean '{folded[nearest[0]]}'?"
    return f"Known here: {', '.join(words[:40])}."
