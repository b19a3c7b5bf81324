"""Which lines of a table are titles, its header, comments, rows or a footer.

Lines of words above the first row are titles or the header. The first line with numbers is a row,
unless it shows a sign of being a header. The header then shows which columns label the rows.
"""

import re
from collections.abc import Iterator
from itertools import takewhile

from oplowrank.io.table.body import Body
from oplowrank.io.table.cells import (
    MISSING,
    SPACE,
    counts_from,
    is_fraction,
    is_number,
    is_whole,
    split,
)
from oplowrank.io.table.lines import MARK, Line, is_full
from oplowrank.io.table.signs import is_axis, is_plainly_header, sign_of_header
from oplowrank.io.text import quoted

_UNNAMED = re.compile(r"(Unnamed: [0-9]+(\.[0-9]+|_level_[0-9]+)?)?")  # pandas' name for none
_ROW_OR_HEADER = (
    "pass header=False if it is a row. If it is the header, give its names in columns=, or delete "
    "the lines above it"
)


class Heading:
    """What stands above the rows. `header` is the user's word on it, and `wanted` their names."""

    def __init__(
        self, lines: Iterator[Line], body: Body, header: bool | None, wanted: list[str]
    ) -> None:
        self.body, self.header, self.wanted = body, header, wanted
        self.above: list[Line] = []  # titles and header
        self.comment: Line | None = None  # the last one above the rows
        self.rows = self._first_rows(lines)
        self.end = self.rows[0].number - 1  # the number of the last line that cannot be a row
        self.names: list[str] = []
        self.labels = 0  # the columns up to here label the rows
        self.printed = False  # whether each name stands over its column, and none over the labels
        self.doubt: Line | None = None  # a line that is a header above labels, or else a title

    def _first_rows(self, lines: Iterator[Line]) -> list[Line]:
        rows: list[Line] = []
        for line in lines:
            if line.marked and not (0 in self.body.text_columns and self.body.is_marked_row(line)):
                self.comment = self.comment if rows else line
            elif not rows and line.text == '""' and self.body.cells > 1:
                continue  # an empty line, as Python's csv module may write it
            elif not rows and self._is_above(line):
                self.above.append(line)
            else:
                rows.append(line)
                if is_full([row.text for row in rows]):
                    break
        if not rows:
            last = f": its last line is {quoted(self.above[-1].text)}" if self.above else ""
            raise ValueError(f"it holds no numbers{last}")
        while self.above and self._is_row_without_numbers(self.above[-1]):
            rows.insert(0, self.above.pop())
        return rows

    def _is_above(self, line: Line) -> bool:
        if self.body.cells == 1 and re.search("[0-9][.,][0-9]", line.text) and not self.header:
            return False  # such as "about 1.5", which may be an entry
        return self.body.is_text(line) and not (
            self.header is False and self.body.is_wide(line, True)
        )

    def _is_row_without_numbers(self, line: Line) -> bool:
        """Whether it is a label beside missing values, such as "north,,"."""
        cells = self.body.split(line)
        if len(cells) != self.body.cells or self.body.has_words_for_numbers(cells):
            return False
        others = [cell for j, cell in enumerate(cells) if j not in self.body.text_columns]
        missing = all(not cell or MISSING.fullmatch(cell) for cell in others)
        return bool(others) and missing and not self.body.names_labels(line, self.above[:-1])

    def decide(self) -> None:
        """Move the lines of numbers that are header out of the rows, and find names and labels."""
        taken = False
        while self._first_row_is_header(taken):
            self.above.append(self.rows.pop(0))
            taken = True
            while self.rows and self.body.is_text(self.rows[0]):
                self.above.append(self.rows.pop(0))
            if not self.rows:
                raise ValueError("it holds no numbers below its header")
        self.end = self.above[-1].number if self.above else 0
        if self.header and len(self.rows) > 1 and re.fullmatch(r"\W*", self.rows[0].text):
            self.end = self.rows.pop(0).number  # units, such as "-" or "%"
        self._find_names_and_labels()

    def _first_row_is_header(self, taken: bool) -> bool:
        """With `taken`, a line of numbers above it already is."""
        if self.header is False:
            return False
        body, cells = self.body, self.body.split(self.rows[0])
        sign = sign_of_header(body, self.rows)
        named = bool(self.wanted) and set(self.wanted) <= set(cells)
        headers = [body.split(x) for x in self.above if self.body.is_wide(x, exactly=True)]
        printed = any(map(self.body.is_printed, self.above))
        if headers or taken or printed:
            # Only a header of several levels goes on. It repeats its names, or its empty corner.
            names = headers[-1] if headers else []
            levels = bool(headers) and all(map(_repeats, headers))
            corner = bool(names) and not names[0] and not cells[0] and not body.margin
            if not (sign and (levels or (corner and all(map(is_whole, filter(None, cells)))))):
                return False
        elif self._comment_names() and not named and all(map(is_number, cells)):
            if self.wanted and set(self.wanted) <= set(self._comment_names()):
                return False
            if self.header and sign:
                raise ValueError(f"{self.comment} may be the header, and {sign}: {_ROW_OR_HEADER}")
        if self.header and not (headers or taken or sign or named or printed):
            return self._has_no_other_header(cells)
        if self.header or named or (sign and is_plainly_header(body, self.rows)):
            return True
        if sign:
            raise ValueError(f"{sign}, which is ambiguous: pass header=True or header=False")
        return False

    def _has_no_other_header(self, cells: list[str]) -> bool:
        """Under header=True, whether a first line that looks like any row has to be the header."""
        other = self.above[-1] if self.above else self.comment
        if other is None or other.text.lower().lstrip('"').startswith("sep="):
            return True
        if len(cells) == 2 and len(cells[0]) == len("2020") and is_axis(cells) and self.above:
            return True  # two years below a title, and not a label and a number below a header
        if self.above and (
            self._labels_below(other) or self.body.names_labels(other, self.above[:-1])
        ):
            return False
        if self._comment_names() or len(self.body.split(other)) > self.body.width > 1:
            return False
        names = [cell for j, cell in enumerate(cells) if j not in self.body.text_columns]
        if is_axis(names) or not any(map(is_number, names)):
            return True
        raise ValueError(
            f"{other} does not name each column, and {self.rows[0]} looks like a row: "
            + _ROW_OR_HEADER
        )

    def _comment_names(self) -> list[str]:
        """The names in a header such as "# x y", which is how `numpy.savetxt` writes one."""
        text, delimiter = self.comment.text if self.comment else "", self.body.delimiter
        tries = [split(MARK.sub("", text, count=1), mark) for mark in (delimiter, ",", SPACE)]
        if delimiter != SPACE:  # the mark may belong to a name, as in "% change,x"
            tries.insert(1, split(text, delimiter))
        fitting = [names for names in tries if len(names) == self.body.width and names[0]]
        holding = [names for names in fitting if set(self.wanted) <= set(names)]
        return next(iter(holding or fitting), [])

    def _labels_below(self, line: Line) -> int:
        """How many columns a short header would leave to the labels, or 0 if it cannot be one."""
        body, cells = self.body, self.body.split(line)
        if len(cells) >= body.width or not cells[-1]:
            return 0
        cells = cells[_unnamed(cells) :]
        missing = body.width - len(cells)
        if self.body.is_printed(line):
            return missing
        numbers = sum(map(is_number, cells))
        if 0 < numbers < len(cells) or line.text.lower().startswith("sep="):
            return 0  # a title, such as "Run 7"
        if self._has_fractions(missing):
            names = len(cells) > 1 and (not numbers or counts_from(0, cells))
            return int(missing == 1 and names and line.number + 1 == self.rows[0].number)
        listed = len(cells) > 1 and body.delimiter != SPACE
        set_off = self._has_fractions(missing + 1) or (self.header and 0 in body.text_columns)
        if numbers:  # which may also give the size of the matrix
            names = counts_from(0, cells) or bool(set_off and cells[-1] != str(body.width))
            return missing if names else 0
        return missing if missing == 1 or listed or set_off else 0

    def _has_fractions(self, columns: int) -> bool:
        """Whether any of the first columns has numbers that are unusual as labels."""
        return any(any(map(is_fraction, self.body.split(row)[:columns])) for row in self.rows)

    def _find_names_and_labels(self) -> None:
        above, body = list(self.above), self.body
        if not above:
            self.names = self._comment_names()
            return
        index = above.pop() if self.body.names_labels(above[-1], above[:-1]) else None
        holding = [line for line in above if set(self.wanted) <= set(body.split(line))]
        line = (holding or above)[-1]
        self.names = body.split(line)
        if not holding and set(self.wanted) <= set(self._comment_names()):
            self.names = self._comment_names()
        elif self.header is False:
            self.names = []
        elif self.body.is_wide(line):
            headers = [x for x in above if self.body.is_wide(x)]
            self.labels = min(_unnamed(body.split(x)) for x in headers[-2:])
            if index:
                self.labels = max(j + 1 for j, name in enumerate(body.split(index)) if name)
            if self.labels >= body.width or self.labels <= body.margin:
                self.labels = 0
        elif labels := self._labels_below(line):
            self.labels, self.printed = labels, self.body.is_printed(line)
            self.names = self.names[_unnamed(self.names) :]
            texts = [row.text.strip() for row in self.rows]
            in_quotes = all(text[0] == '"' != text[-1] for text in texts)
            plainly = in_quotes or index or set(range(labels)) <= body.text_columns
            numbered = all(map(is_number, self.names))  # and so was taken for the header before
            usual = self.printed or not self._has_fractions(labels)
            if plainly or (usual and (self.header or numbered)):
                self.names = [""] * labels + self.names
            else:
                self.doubt = line


def _unnamed(names: list[str]) -> int:
    return len(list(takewhile(_UNNAMED.fullmatch, names)))


def _repeats(names: list[str]) -> bool:
    return len(set(filter(None, names))) < sum(map(bool, names))
