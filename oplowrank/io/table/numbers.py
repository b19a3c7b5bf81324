"""Converting the rows of a table, a block of lines at a time, into an array of the final size."""

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from oplowrank.io.table.cells import MISSING, SPACE, is_number
from oplowrank.io.table.columns import advice_on_text
from oplowrank.io.table.heading import Heading
from oplowrank.io.table.lines import Block, Line
from oplowrank.io.text import NUMBER, quoted, to_python
from oplowrank.numerics.dense import Array
from oplowrank.numerics.memory import require_memory


class _Misfit(ValueError):
    """A cell is no number under the decimal mark that was tried."""

    def __init__(self, message: str, place: tuple[int, int]) -> None:
        super().__init__(message)
        self.place = place


class Converter:
    """`blocks` gives the rows afresh on each call. `margins` are columns that have to be empty."""

    def __init__(
        self,
        blocks: Callable[[], Iterator[Block]],
        heading: Heading,
        positions: Sequence[int],
        margins: list[int],
        anchored: bool,
    ) -> None:
        self.blocks, self.heading, self.body = blocks, heading, heading.body
        self.positions, self.margins = positions, margins
        self.anchored = anchored  # whether the user counts the columns from the end, or names them
        self.doubtful = ""  # the first cell that the other decimal mark would read differently

    def matrix(self, most_rows: int, decimal: str | None) -> Array:
        """The numbers, under the only decimal mark that fits them all."""
        misfits = []
        for mark in decimal or ".,":
            try:
                M = self._fill(most_rows, mark, float)
            except _Misfit as misfit:
                misfits.append((misfit.place, str(misfit)))
                continue
            if self.doubtful and not decimal and not misfits and self._fits(","):
                raise ValueError(
                    f"{self.doubtful}, which is ambiguous, as the mark may or may not stand "
                    "between thousands: pass decimal=',' or decimal='.'"
                )
            return M
        raise ValueError(max(misfits, key=lambda misfit: misfit[0])[1])

    def _fits(self, decimal: str) -> bool:
        try:
            for block in self.blocks():
                self._convert(block, decimal)
        except _Misfit:
            return False
        return True

    def _fill(self, most_rows: int, decimal: str, dtype: type) -> Array:
        m, n = most_rows, len(self.positions)
        require_memory(m * n * np.dtype(dtype).itemsize, f"a table of {m} x {n} numbers")
        M: Array = np.empty((m, n), dtype)
        filled = 0
        for block in self.blocks():
            values = self._convert(block, decimal)
            if values.dtype.kind == "c" and dtype is float:
                del M
                return self._fill(most_rows, decimal, complex)
            M[filled : filled + len(values)] = values
            filled += len(values)
        M.resize((filled, n), refcheck=False)
        return M

    def _convert(self, block: Block, decimal: str) -> Array:
        plain = self._by_numpy(block.texts, decimal)
        return self._by_cells(block, decimal) if plain is None else plain

    def _by_numpy(self, texts: list[str], decimal: str) -> Array | None:
        """The numbers, many times faster, if NumPy reads them all and none is in doubt."""
        delimiter, cells, text = self.body.delimiter, self.body.cells, "\n".join(texts)
        if self.margins or '"' in text or "\u00a0" in text:  # which NumPy splits at
            return None
        if decimal == ",":
            if delimiter == "," or "." in text:
                return None
            texts = text.replace(",", ".").split("\n")
        elif delimiter == ";" and "." in text and not self.doubtful:
            return None
        # NumPy checks the length of the rows only if it converts every column.
        whole = delimiter == SPACE or len(self.positions) >= cells
        if not whole and any(line.count(delimiter) != cells - 1 for line in texts):
            return None
        try:
            values = np.loadtxt(
                texts,
                delimiter=None if delimiter == SPACE else delimiter,
                comments=None,
                usecols=None if whole else self.positions,
                ndmin=2,
            )
        except ValueError:
            return None
        if whole and values.shape[1] != cells:
            return None
        if whole and self.positions != range(cells):
            values = values[:, self.positions]
        return values if np.isfinite(values).all() else None

    def _by_cells(self, block: Block, decimal: str) -> Array:
        n = len(self.positions)
        cells = [row[j] for row in map(self._row, block.lines()) for j in self.positions]

        def place(k: int) -> str:
            return self._place(block.numbers[k // n], self.positions[k % n])

        fits = NUMBER[decimal].fullmatch
        for k, cell in enumerate(cells):
            if not fits(cell):
                number, j = block.numbers[k // n], self.positions[k % n]
                raise _Misfit(f"{place(k)} {self._fault(cell, number, j)}", (number, k % n))
        doubtful = "[.,]" if self.body.delimiter == ";" else ","
        doubtful += "|[0-9] [0-9]" * (n == 1)  # or the blanks part the columns
        if not self.doubtful and re.search(doubtful, "\n".join(cells)):
            k = next(k for k, cell in enumerate(cells) if re.search(doubtful, cell))
            self.doubtful = f"{place(k)} holds {quoted(cells[k])}"

        spelled = to_python("\n".join(cells), decimal)
        values = np.array(list(map(complex if "j" in spelled else float, spelled.split("\n"))))
        if not (finite := np.isfinite(values)).all():
            k = int(finite.argmin())
            raise ValueError(f"{place(k)} holds {quoted(cells[k])}, beyond double precision")
        return values.reshape(-1, n)

    def _row(self, line: Line) -> list[str]:
        """Its cells. Only empty ones at its end, or printed labels, may set its length apart."""
        body, row = self.body, self.body.split(line)
        if len(row) != body.cells:
            needed = body.cells - min(self.positions)
            known = self.anchored or self.heading.printed  # to be the columns of numbers
            if known and needed <= len(row) and body.is_aligned(line, needed):
                return [""] * (body.cells - needed) + row[-needed:]
            if len(row) < body.width or any(row[body.cells :]):
                raise ValueError(
                    f"row {line.number}, {quoted(line.text)}, has {len(row)} "
                    f"column{'s' * (len(row) != 1)}, where others have {body.cells}"
                    + self._remedy_for_length(line)
                )
            row = (row + [""] * body.cells)[: body.cells]
        for j in self.margins:
            if row[j]:
                raise ValueError(
                    f"{self._place(line.number, j)} holds {quoted(row[j])}, where other rows are "
                    "empty: fill them in, or leave the column out with columns="
                )
        return row

    def _remedy_for_length(self, line: Line) -> str:
        if self.body.is_aligned(line) and self.body.cells > 1:
            return (
                ": if rows start with labels, pick the others with columns=, where -1 is the last"
            )
        return self._if_header(line.number)

    def _if_header(self, number: int) -> str:
        first, names = self.heading.rows[0], self.heading.names
        if number != first.number or self.heading.header:
            return ""
        if names:
            return ": pass header=True if these are units" * (not re.search(r"\w", first.text))
        return ": pass header=True if this is the header"

    def _place(self, number: int, j: int) -> str:
        names = self.heading.names
        name = f" ({names[j]})" if len(names) == self.body.cells and names[j] else ""
        return f"row {number}, column {j + 1}{name}"

    def _fault(self, cell: str, number: int, j: int) -> str:
        if not cell:
            return "is empty: fill it in, or leave its column out with columns="
        held = f"holds {quoted(cell)}"
        if is_number(cell):
            return f"{held}, whose decimal mark is not that of the other cells or decimal="
        if j in self.body.text_columns and number == self.heading.rows[0].number:
            return f"{held}, which is not a number{advice_on_text(self.heading)}"
        if MISSING.fullmatch(cell):
            return f"{held}, which is not a finite number"
        return f"{held}, which is not a number{self._if_header(number)}"
