"""Splitting a line into cells, and telling what a cell holds."""

import csv
import re

from oplowrank.io.text import NUMBER

SPACE = " "  # as a delimiter, any run of blanks
MISSING = re.compile(r"(?i)[+-]?(nan?|<na>|n/a|null|none|inf(inity)?|true|false|#.*)")
# NumPy and pandas pad each part of a complex number by itself, as in "(  1.5+  -2.0j)".
_PADDED_REAL = re.compile(r"\(( +)(?=[+-]?[0-9])")
_PADDED_IMAGINARY = re.compile(r"(?<=[0-9.])(?:\+ *[+-]|[+-] +)(?=[0-9.]+(?:e[+-]?[0-9]+)?j)")


def unpadded(line: str) -> str:
    """The line with each complex number in one piece, which ends where it did."""
    if "j" not in line:
        return line
    line = _PADDED_REAL.sub(r"\1(", line)
    return _PADDED_IMAGINARY.sub(lambda gap: gap[0].strip()[-1].ljust(len(gap[0]), "0"), line)


def split(line: str, delimiter: str) -> list[str]:
    line = unpadded(line)
    if '"' in line:
        line = line.strip().replace("\t", " ") if delimiter == SPACE else line
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # a stray quote has made a huge cell
            cells = line.split(delimiter)
    else:
        cells = re.split("[ \t]+", line.strip()) if delimiter == SPACE else line.split(delimiter)
    return [cell.strip() for cell in cells]


def is_number(cell: str) -> bool:
    return any(number.fullmatch(cell) for number in NUMBER.values())


def is_whole(cell: str) -> bool:
    """Whether it is spelled as programs spell the number of a row or a column."""
    return cell.isascii() and cell.isdigit() and len(cell) < 20


def is_fraction(cell: str) -> bool:
    """Whether it is a number that is not spelled as an integer. 2.0 is one."""
    return is_number(cell) and not cell.lstrip("+-").isdigit()


def is_word(cell: str) -> bool:
    """Whether it may be a name, and is not a number that is mistyped or missing."""
    starts = re.match(r"[\W_]*[^\W\d_]", cell) or re.search(r"[^\W\d_]{2}", cell)
    return bool(starts) and not MISSING.fullmatch(cell)


def counts_from(start: int, cells: list[str]) -> bool:
    return all(cell == str(k) for k, cell in enumerate(cells, start))
