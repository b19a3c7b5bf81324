"""Tables of numbers, as people and spreadsheets save them: CSV, TSV and aligned columns.

What the file shows is taken from it: the delimiter, the decimal mark, a title, a header and row
labels. What it leaves in doubt is refused, with the keyword that settles it.
"""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oplowrank.core.dense import Array
from oplowrank.io.text import NUMBER, quoted, to_python

_SPACE = " "  # as a delimiter, any run of blanks
_BLANK = re.compile(r'(?!""$)[\s,;|"]*')  # a lone "" is how one column shows an empty cell
# A spreadsheet's errors, such as #N/A, #DIV/0! and ####, are no comments.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]|#+\s*([,;]|$)))")
_MISSING = re.compile(r"(?i)[+-]?(nan?|n/a|null|none|inf(inity)?|true|false|#.*)")
_SAMPLE = 50  # lines that the layout is judged by


class Line(NamedTuple):
    number: int
    text: str


def read_table(
    text: str,
    *,
    tabs: bool,
    columns: Sequence[str | int] | None,
    header: bool | None,
    decimal: str | None,
) -> Array:
    """With `tabs`, the file's name says that it is a TSV."""
    lines = [
        Line(number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if not _BLANK.fullmatch(line) and not _COMMENT.match(line)
    ]
    declared = lines and re.fullmatch(r'(?i)"?sep=(.)"?\W*', lines[0].text)  # as Excel reads it
    lines = lines[1:] if declared else lines
    if not lines:
        raise ValueError("it holds no numbers")
    table = _Table(lines, declared[1] if declared else _delimiter(lines, tabs, decimal))
    if header is not False:
        table.take_heading(certain=bool(header))
    if decimal is None and not {1, -2} & set(columns or ()):  # which say that there are two
        table.refuse_split_decimals()
    return table.numbers(columns, decimal)


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        line = line.strip().replace("\t", " ") if delimiter == _SPACE else line
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # a stray quote has made a huge cell
            cells = line.split(delimiter)
    else:
        cells = re.split("[ \t]+", line.strip()) if delimiter == _SPACE else line.split(delimiter)
    return [cell.strip() for cell in cells]


def _is_number(cell: str) -> bool:
    return any(number.fullmatch(cell) for number in NUMBER.values())


def _is_word(cell: str) -> bool:
    """Whether it may be a name, and is not a number that is mistyped or missing."""
    starts = re.match(r"[\W_]*[^\W\d_]", cell) or re.search(r"[^\W\d_]{2}", cell)
    return bool(starts) and not _MISSING.fullmatch(cell)


def _sample(lines: list[Line]) -> list[Line]:
    """Some lines from all over the file, which end with its last one."""
    return lines[:: -max(1, len(lines) // _SAMPLE)][::-1]


def _delimiter(lines: list[Line], tabs: bool, decimal: str | None) -> str:
    """The one under which the most cells are numbers. A tie goes to the least likely in a cell."""
    sample = [line.text[:2000] for line in _sample(lines)]
    sample = [line for line in sample if re.search("[0-9]", line)] or sample

    def score(delimiter: str) -> float:
        rows = [_cells(line, delimiter) for line in sample]
        if delimiter != _SPACE and 2 * sum(len(row) > 1 for row in rows) < len(rows):
            return -1
        cells = [cell for row in rows for cell in row if cell]
        return sum(map(_is_number, cells)) / len(cells) if cells else 0

    best = max("\t;|" + (_SPACE + "," if tabs or decimal == "," else "," + _SPACE), key=score)
    if best == _SPACE:  # a cell with a blank in it must not shift those beside it
        return next((mark for mark in "\t;" if score(mark) >= 0.5 and _is_even(sample, mark)), best)
    return best


def _is_even(sample: list[str], delimiter: str) -> bool:
    return len({line.count(delimiter) for line in sample}) == 1


class _Table:
    def __init__(self, lines: list[Line], delimiter: str) -> None:
        self.lines, self.delimiter = lines, delimiter
        self.names: list[str] = []  # the last line above the numbers
        self.labelled = False  # whether the first column names the rows

    def cells(self, line: Line) -> list[str]:
        return _cells(line.text, self.delimiter)

    def take_heading(self, certain: bool) -> None:
        """Set aside the titles and the header. If one is `certain`, it may consist of numbers."""
        filled = Counter(sum(map(bool, self.cells(line))) for line in _sample(self.lines)[::-1])
        width, last = filled.most_common(1)[0][0], self.cells(self.lines[-1])
        start, found = 0, False
        for line in self.lines:
            cells = self.cells(line)
            # Only a line that is plainly unlike a row may have numbers among its words.
            unlike = len(cells) != len(last) and _is_word(cells[0]) and _is_number(last[0])
            if not any(map(_is_word, cells)) or (any(map(_is_number, cells)) and not unlike):
                break
            if len(last) == 1 and re.search("[0-9][.,][0-9]", line.text) and not certain:
                break  # such as "about 1.5", which may be an entry
            self.names, start = cells, start + 1
            found = sum(map(bool, cells)) >= width - (width > 2 or not cells[0])
        self.lines = self.lines[start:]
        if self.lines and not found and (certain or self._counts_columns()):
            self.names = self.cells(self.lines.pop(0))
        elif self.lines and certain and not re.search("[0-9]", self.lines[0].text):
            del self.lines[0]  # units, such as "-" or "%"
        if not self.lines:
            raise ValueError(f"it holds no numbers: its last line is {quoted(line.text)}")

        first, text = self.cells(self.lines[0]), self.lines[0].text.strip()
        if len(self.names) == len(first) - 1 and text[0] == '"' != text[-1]:  # as R writes it
            self.names.insert(0, "")
        self.labelled = (
            len(self.names) == len(first) > 1 and not self.names[0] and all(self.names[1:])
        )

    def _counts_columns(self) -> bool:
        """Whether the first line is the header 0, 1, 2, ... that pandas gives to an array."""
        first, rest = self.cells(self.lines[0]), [self.cells(x) for x in _sample(self.lines[1:])]
        counting = list(map(str, range(len(first))))
        if first == ["", *counting[:-1]] and rest:
            return self.cells(self.lines[1])[0] == "0"
        if first == counting and rest and all(re.search("[.,eE]", x) for row in rest for x in row):
            raise ValueError(
                f"line {self.lines[0].number}, {quoted(self.lines[0].text)}, may be a row or may "
                "number the columns, which is ambiguous: pass header=True or header=False"
            )
        return False

    def refuse_split_decimals(self) -> None:
        """One column with decimal commas looks like two columns of integers, but for some signs."""
        texts = [line.text.strip() for line in self.lines]
        if self.delimiter != "," or len(self.names) > 1:
            return
        if all(re.fullmatch(r"[+-]?[0-9]+(,[0-9]+([eE][+-]?[0-9]+)?)?", text) for text in texts):
            signs = re.compile(r"^-0,|,0[0-9]|^[^,]*$|[eE]|^.{1,4},[0-9]{6}")
            if self.names or any(map(signs.search, texts)):
                raise ValueError(
                    f"lines like {quoted(max(texts[:_SAMPLE], key=len))} are ambiguous: pass "
                    "decimal=',' for one column with decimal commas, or decimal='.' for two columns"
                )

    def _choose(self, columns: Sequence[str | int] | None, rows: list[list[str]]) -> list[int]:
        """The positions of the columns that were asked for, or of all between the margins."""
        used = [j for j in range(len(rows[0])) if any(row[j] for row in rows)]
        named = [j for j, name in enumerate(self.names[: len(rows[0])]) if name]
        used += named if len(named) > 1 else []  # a column with a name is no margin
        width = max(used, default=0) + 1
        if columns is not None:
            return [self._position(column, width) for column in columns]
        labels = self.labelled and 0 in used
        return list(range(min(used, default=0) + labels, width))

    def _position(self, column: str | int, width: int) -> int:
        if isinstance(column, int):
            if not -width <= column < width:
                raise ValueError(f"it has no column {column}: there are {width}, counted from 0")
            return column % width
        known = f"its header has {', '.join(self.names)}" if self.names else "it has no header"
        if self.names.count(column) != 1:
            how = "several columns" if column in self.names else "no column"
            raise ValueError(f"it has {how} named {column!r}: {known}")
        # A blank within a name moves those after it. Too few names may leave out any column.
        position = self.names.index(column)
        moved = position and self.delimiter == _SPACE and any(self.names[width:])
        if len(self.names) < width or position >= width or moved:
            raise ValueError(
                f"{known}, but its rows have {width} column{'s' * (width != 1)}, so the name "
                f"{column!r} is ambiguous: give its position, counted from 0"
            )
        return position

    def numbers(self, columns: Sequence[str | int] | None, decimal: str | None) -> Array:
        if columns is None and decimal != "," and (plain := self._plain()) is not None:
            return plain
        rows = self._rows()
        positions = self._choose(columns, rows)
        cells = [row[j] for row in rows for j in positions]

        def place(k: int) -> str:
            j = positions[k % len(positions)]
            name = (
                f" ({self.names[j]})" if len(self.names) == len(rows[0]) and self.names[j] else ""
            )
            return f"row {self.lines[k // len(positions)].number}, column {j + 1}{name}"

        misfits = {mark: _first_misfit(cells, mark) for mark in decimal or ".,"}
        marks = [mark for mark, k in misfits.items() if k == len(cells)]
        if not marks:
            k = max(misfits.values())
            raise ValueError(f"{place(k)} {_fault(cells[k], k < len(positions), self.names)}")
        if len(marks) == 2:
            doubtful = "[.,]" if self.delimiter == ";" else ","
            doubtful += "|[0-9] [0-9]" * (len(positions) == 1)  # or the blanks part the columns
            for k, cell in enumerate(cells):
                if re.search(doubtful, cell):
                    raise ValueError(
                        f"{place(k)} holds {quoted(cell)}, which is ambiguous, as the mark may "
                        "or may not stand between thousands: pass decimal=',' or decimal='.'"
                    )
        spelled = to_python("\n".join(cells), marks[0])
        values = np.array(list(map(complex if "j" in spelled else float, spelled.split("\n"))))
        if not (finite := np.isfinite(values)).all():
            k = int(finite.argmin())
            raise ValueError(f"{place(k)} holds {quoted(cells[k])}, beyond double precision")
        return values.reshape(len(rows), -1)

    def _plain(self) -> Array | None:
        """The numbers, many times faster, if NumPy reads them all and none is in doubt."""
        if self.delimiter == ";" or self.labelled:
            return None
        delimiter = None if self.delimiter == _SPACE else self.delimiter
        texts = [line.text for line in self.lines]
        if delimiter is None and any("\u00a0" in text for text in texts):  # which NumPy splits at
            return None
        try:
            values = np.loadtxt(texts, delimiter=delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        return values if np.isfinite(values).all() else None

    def _rows(self) -> list[list[str]]:
        """All cells, in rows of one length. Only empty cells at its end may set a row apart."""
        rows = [self.cells(line) for line in self.lines]
        width = usual = Counter(map(len, rows)).most_common(1)[0][0]
        while width > 1 and not any(row[width - 1] for row in rows if len(row) == usual):
            width -= 1
        for line, row in zip(self.lines, rows, strict=True):
            if len(row) < width or any(row[usual:]):
                raise ValueError(
                    f"row {line.number}, {quoted(line.text)}, has {len(row)} "
                    f"column{'s' * (len(row) != 1)}, where others have {usual}"
                )
            row[:] = (row + [""] * usual)[:usual]
        return rows


def _first_misfit(cells: list[str], decimal: str) -> int:
    fits = NUMBER[decimal].fullmatch
    return next((k for k, cell in enumerate(cells) if not fits(cell)), len(cells))


def _fault(cell: str, first_row: bool, names: list[str]) -> str:
    if not cell:
        return "is empty: fill it in, or leave its column out with columns="
    if _is_number(cell):
        return (
            f"holds {quoted(cell)}, whose decimal mark is not that of the other cells or decimal="
        )
    if _MISSING.fullmatch(cell):
        return f"holds {quoted(cell)}, which is not a finite number"
    remedy = "pick the columns of numbers with columns="
    remedy += "" if len(names) > 1 else ", or pass header=True if this is the header"
    return f"holds {quoted(cell)}, which is not a number" + f": {remedy}" * first_row
