"""What the rows of a table look like: their delimiter, their width and the kind of each column."""

import re
from collections import Counter, deque
from itertools import chain
from typing import NamedTuple

from oplowrank.io.table.cells import (
    MISSING,
    SPACE,
    is_fraction,
    is_number,
    is_word,
    split,
    unpadded,
)
from oplowrank.io.table.lines import Line, Survey
from oplowrank.io.text import NUMBER, quoted

_JUDGED = 2000  # characters at the start of a line that are enough to show its delimiter
OUTER = 100  # cells at each end of a row that are enough to show its labels and its kind


def outer(cells: list[str]) -> dict[int, str]:
    """The cells at both ends of a row, by their positions."""
    ends = chain(range(len(cells))[:OUTER], range(len(cells))[-OUTER:])
    return {j: cells[j] for j in ends}


class _Outline(NamedTuple):
    length: int
    cells: dict[int, str]  # the outer ones, and the last that is filled
    numbers: int

    @classmethod
    def of(cls, row: list[str]) -> "_Outline":
        cells = outer(row)
        if last := next((j for j in reversed(range(len(row))) if row[j]), 0):
            cells[last] = row[last]
        return cls(len(row), cells, sum(map(is_number, cells.values())))


class Body:
    """`margin` and `width` are where the filled columns start and end."""

    def __init__(self, survey: Survey, tabs: bool, decimal: str | None) -> None:
        sample = survey.unmarked.texts
        declared = re.fullmatch(r'(?i)"?sep=(.)"?\W*', sample[0]) if sample else None  # Excel's
        if survey.marked.out_of > 1 and survey.marks_come_last:
            sample = _labelled_by_marks(sample, survey.marked.texts, tabs, decimal) or sample
        if not sample:
            raise ValueError("it holds no numbers")
        self.delimiter = declared[1] if declared else _delimiter(sample, tabs, decimal)

        rows = [_Outline.of(split(text, self.delimiter)) for text in sample]
        votes: Counter[int] = Counter()
        for row in reversed(rows):
            votes[row.length] += row.numbers
        self.cells = votes.most_common(1)[0][0]  # in a row, with the empty ones at its end
        usual = [k for k, row in enumerate(rows) if row.length == self.cells]
        usual = [k for k in usual if rows[k].numbers] or usual
        self.example = sample[usual[-1]]

        used = sorted({j for k in usual for j, cell in rows[k].cells.items() if cell}) or [0]
        self.margin, self.width = min(used[0], OUTER), used[-1] + 1
        below = [rows[k].cells for k in usual[1:] or usual]  # the first may be a header
        self.text_columns = {j for j in used if any(_is_text(row.get(j, "")) for row in below)}

    def split(self, line: Line) -> list[str]:
        return split(line.text, self.delimiter)

    def is_aligned(self, line: Line, cells: int = 1) -> bool:
        """Whether its last cells end where those of the rows do, as in a printed table."""
        return self.delimiter == SPACE and _ends(line.text, cells) == _ends(self.example, cells)

    def has_words_for_numbers(self, cells: list[str]) -> bool:
        return any(is_word(cell) for j, cell in outer(cells).items() if j not in self.text_columns)

    def is_text(self, line: Line) -> bool:
        """Whether it is words and no row. With numbers among them, it has to be plainly unlike."""
        cells = self.split(line)
        if not any(map(is_word, outer(cells).values())):
            return False
        if not any(map(is_number, outer(cells).values())):
            return True
        if len(cells) > self.cells > 1 and is_number(cells[-1]) and self.is_aligned(line, 2):
            return False  # a printed row, with a label that the rows below do not repeat
        return len(cells) != self.cells and is_word(cells[0]) and 0 not in self.text_columns

    def is_wide(self, line: Line, exactly: bool = False) -> bool:
        """Whether it has a cell for each column, as a header has. One name may be missing."""
        cells = self.split(line)
        if exactly and self.delimiter == SPACE and len(cells) != self.cells:
            return False
        filled, needed = sum(map(bool, cells)), self.width - self.margin
        spans = len(cells) >= self.width and not cells[0] and bool(cells[self.width - 1])
        return spans or filled >= needed - (needed > 2 and len(cells) >= self.width)

    def names_labels(self, line: Line, before: list[Line]) -> bool:
        """Whether it is the line on which pandas names the index, below the header."""
        cells = self.split(line)
        if not before or sum(map(bool, cells)) >= self.width:
            return False
        if self.delimiter == SPACE and before[-1].text[0] == " " != line.text[0]:
            together = len(cells) + len(self.split(before[-1])) == self.width
            return (together or self.is_printed(before[-1])) and not self.is_aligned(line)
        return sum(map(self.is_wide, before)) >= 2 and not cells[-1]

    def is_printed(self, line: Line) -> bool:
        """Whether it stands over the last columns, and leaves blank the space over the first."""
        cells = len(self.split(line))
        return cells < self.width and line.text[0] == " " and self.is_aligned(line, cells)

    def is_marked_row(self, line: Line) -> bool:
        """Whether a line that starts as a comment does has a label and then a row's numbers."""
        cells = self.split(line)
        fits = self.width <= len(cells) <= self.cells and not self.has_words_for_numbers(
            ["", *cells[1:]]
        )
        return fits and any(map(is_number, cells[1:]))


def _is_text(cell: str) -> bool:
    return bool(cell) and not is_number(cell) and (cell[0] == "#" or not MISSING.fullmatch(cell))


def _ends(text: str, count: int) -> deque[int]:
    return deque((cell.end() for cell in re.finditer(r"\S+", unpadded(text))), count)


def _labelled_by_marks(
    unmarked: list[str], marked: list[str], tabs: bool, decimal: str | None
) -> list[str]:
    """The marked lines, if they are rows with labels such as #1, and the others only a header."""
    if not all(re.match(r"[#%!][^\s#%]", text) for text in marked):
        return []
    delimiter = _delimiter(marked, tabs, decimal)
    rows = [split(text, delimiter) for text in marked]
    if not all(len(row) > 1 and is_number(row[-1]) for row in rows):
        return []
    numeric = 0
    for text in unmarked:
        names = [cell for cell in split(text, delimiter) if cell]
        if any(map(is_fraction, names)) or sum(map(is_number, names)) >= len(rows[0]):
            return []
        numeric += any(map(is_number, names))
    return marked if numeric <= 1 else []


def _delimiter(sample: list[str], tabs: bool, decimal: str | None) -> str:
    """The one under which the most cells are numbers. A tie goes to the least likely in a cell."""
    lines = [text[:_JUDGED] for text in sample]
    sample = [text for text in lines if re.search("[0-9]", text)] or lines

    def score(delimiter: str) -> float:
        rows = [split(text, delimiter) for text in sample]
        if delimiter != SPACE and 2 * sum(len(row) > 1 for row in rows) < len(rows):
            return -1
        cells = [cell for row in rows for cell in row if cell]
        return sum(map(is_number, cells)) / len(cells) if cells else 0

    best = max("\t;|" + (SPACE + "," if tabs or decimal == "," else "," + SPACE), key=score)
    # Cells may hold blanks and commas, but seldom these. So one that parts every line alike wins.
    for mark in "\t;|" if best in SPACE + "," else "":
        counts = {text.strip().strip(mark).count(mark) for text in sample[1:] or sample}
        even = len({text.count(mark) for text in sample[1:] or sample}) == 1
        if even and (score(mark) >= 0.5 if best == SPACE else min(counts) and score(mark) > 0):
            return mark
    if best == "," and decimal != ".":
        rows = [split(text, SPACE) for text in lines]
        if all(NUMBER[","].fullmatch(cell) for row in rows for cell in row if "," in cell):
            if decimal:
                return SPACE
            if len(rows[-1]) > 1:
                raise ValueError(
                    f"lines like {quoted(lines[-1])} are ambiguous: pass decimal=',' if blanks "
                    "part the columns, or decimal='.' if commas do"
                )
    return best
