"""Text as editors and spreadsheets save it: in any encoding, and with numbers in any spelling."""

import codecs
import re

_MARKS = {  # UTF-32 comes first, because its mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPACES = "\u00a0\u202f\u2009"
_PLAIN = {"\u2212": "-", "\ufeff": "", "\u200b": ""} | dict.fromkeys(_SPACES, "\u00a0")

_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
# For each decimal mark, the marks between groups of three digits.
GROUPING = {".": ",'’ \u00a0", ",": ".'’ \u00a0"}


def _real(decimal: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{GROUPING[decimal]}][0-9]{{3}})+"
    return rf"(?:(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}"


def _number(decimal: str) -> re.Pattern[str]:
    x = _real(decimal)
    imaginary = rf"(?:[+-]?{x} ?[+-] ?|[+-]?){x}[ij]"
    return re.compile(rf"[+-]?{x}|{imaginary}|\({imaginary}\)")


NUMBER = {decimal: _number(decimal) for decimal in ".,"}
_TO_PYTHON = {
    decimal: str.maketrans(f"{decimal}dDi", ".eej", GROUPING[decimal]) for decimal in ".,"
}


def to_python(numbers: str, decimal: str) -> str:
    """Text that matches NUMBER, as `float` or `complex` reads it."""
    return numbers.translate(_TO_PYTHON[decimal])


def decode(raw: bytes) -> str:
    """The text, with plain line ends. A wrong guess at a code page can only garble words."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError("it is neither whole text nor a matrix format that is known") from None
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    if "\0" in text:
        raise ValueError(
            "it holds binary data, in none of the formats that are known: Matrix Market, .npy, "
            ".npz, .mat, CSV and TSV"
        )
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        for odd, plain in _PLAIN.items():
            text = text.replace(odd, plain)
    return text.rstrip("\x1a")  # DOS ends a file with it


def quoted(text: str) -> str:
    """A piece of the file, short enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
