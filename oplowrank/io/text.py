"""Text as editors and spreadsheets save it: in any encoding, and with numbers in any spelling."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

from oplowrank.numerics.memory import require_memory

_PIECE = 2**14  # bytes that are read at once
_PER_CHARACTER = 40  # bytes that a line takes while each of its cells is a Python string
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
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


class Text:
    """A text file that can be read again and again, and is never held as a whole."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream
        stream.seek(0)
        start = stream.read(4)
        self._wide = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        if self._wide is None and b"\0" in start[:2]:
            self._wide = "utf-16-be" if start[0] == 0 else "utf-16-le"

    def pieces(self) -> Iterator[str]:
        """Whole lines with plain ends, some at a time. A new pass ends the one before it."""
        self._stream.seek(0)
        decoder = codecs.getincrementaldecoder(self._wide or "utf-8")(
            "strict" if self._wide else "surrogateescape"
        )
        newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
        begun: list[str] = []  # the line that has not ended yet
        while True:
            raw = self._stream.read(_PIECE)
            try:
                text = _plain(newlines.decode(raw, final=not raw))
            except UnicodeDecodeError:
                raise ValueError(
                    "it is neither whole text nor a matrix format that is known"
                ) from None
            if not raw:
                break
            ended, newline, rest = text.rpartition("\n")
            if newline:
                yield "".join([*begun, ended, newline])
                begun = []
            begun.append(rest)
            require_memory(_PER_CHARACTER * _PIECE * len(begun), "one of its lines")
        if last := "".join([*begun, text]).rstrip("\x1a"):  # DOS ends a file with it
            yield last


def _plain(text: str) -> str:
    """A wrong guess at a code page can only garble words."""
    if "\0" in text:
        raise ValueError(
            "it holds binary data, in none of the formats that are known: Matrix Market, .npy, "
            ".npz, .mat, CSV and TSV"
        )
    if not text.isascii():
        text = _NOT_UTF8.sub(lambda run: _from_code_page(run[0]), text)
        for odd, plain in _PLAIN.items():
            text = text.replace(odd, plain)
    return text


def _from_code_page(escaped: str) -> str:
    return escaped.encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def quoted(text: str) -> str:
    """A piece of the file, short enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
