"""The steps of reading a table, in their order."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import partial

from oplowrank.io.table.body import Body
from oplowrank.io.table.cells import is_word
from oplowrank.io.table.columns import all_columns, chosen_columns, width_of
from oplowrank.io.table.heading import Heading
from oplowrank.io.table.lines import FEWEST_LINES, MARK, Block, Line, Survey, blocks
from oplowrank.io.table.numbers import Converter
from oplowrank.io.text import Text, quoted
from oplowrank.numerics.dense import Array

_SPLIT_NUMBER = re.compile(r"[+-]?[0-9]+(,[0-9]+([eE][+-]?[0-9]+)?)?")
_SIGN_OF_SPLIT = re.compile(r"^-0,|,0[0-9]|^[^,]*$|[eE]|^.{1,4},[0-9]{6}")


def read_table(
    text: Text,
    *,
    tabs: bool,
    columns: Sequence[str | int] | None,
    header: bool | None,
    decimal: str | None,
) -> Array:
    """With `tabs`, the file's name says that it is a TSV."""
    survey = Survey(text)
    body = Body(survey, tabs, decimal)
    lines = (line for block in blocks(text) for line in block.lines())
    heading = Heading(lines, body, header, [c for c in columns or () if isinstance(c, str)])
    if decimal is None and not {1, -2} & set(columns or ()):  # which say that there are two
        _refuse_split_decimals(text, heading)
    heading.decide()

    most_rows = survey.unmarked.out_of - len(heading.above)
    most_rows += survey.marked.out_of * _has_labels(heading) + sum(x.marked for x in heading.above)
    positions = chosen_columns(heading, columns) if columns else all_columns(heading, most_rows)
    margins = list(range(width_of(heading), body.cells))
    margins += [j for j in range(body.margin) if not columns and j < positions[0]]
    rows = partial(_rows, text, heading, _footer(survey, heading))
    del survey  # whose sample is not small if the lines are long
    anchored = bool(columns) and all(isinstance(c, str) or c < 0 for c in columns or ())
    return Converter(rows, heading, positions, margins, anchored).matrix(most_rows, decimal)


def _has_labels(heading: Heading) -> bool:
    return bool(heading.labels) or 0 in heading.body.text_columns


def _rows(text: Text, heading: Heading, end: float = math.inf) -> Iterator[Block]:
    """The lines from the first row to the footer, without the comments."""
    first = heading.rows[0].number

    def is_row(line: Line) -> bool:
        if not heading.end < line.number < end:
            return False
        if not (mark := MARK.match(line.text)):
            return line.number >= first
        if not (_has_labels(heading) and heading.body.is_marked_row(line)):
            return False
        if line.text[mark.end()] == " ":
            raise ValueError(
                f"{line} may be a comment or a row, which is ambiguous: delete the line, or put "
                "its label in quotes"
            )
        return True

    for block in blocks(text):
        if block.texts and (block.marked or block.numbers[0] < first or block.numbers[-1] >= end):
            block = block.only(list(map(is_row, block.lines())))
        if block.texts:
            yield block


def _footer(survey: Survey, heading: Heading) -> float:
    """The number of the line at which words follow the last row. They may be a damaged row."""
    body, footer = heading.body, None
    for line in reversed(survey.last):
        cells = body.split(line)
        like_a_row = len(cells) == 1 and (body.cells == 1 or 0 in body.text_columns)
        like_a_row |= len(cells) == body.cells and not body.has_words_for_numbers(cells)
        if like_a_row or line.number <= heading.rows[0].number:
            break
        if not (body.is_text(line) and is_word(cells[0])):
            break
        footer = line
    if footer and heading.header is None:
        count = len(body.split(footer))
        raise ValueError(
            f"row {footer.number}, {quoted(footer.text)}, has {count} column{'s' * (count != 1)}, "
            "with words for numbers: to set it aside as a footer, say whether the table has a "
            "header, with header=True or header=False"
        )
    return footer.number if footer else math.inf


def _refuse_split_decimals(text: Text, heading: Heading) -> None:
    """One column with decimal commas looks like two columns of integers, but for some signs."""
    body = heading.body
    names = body.split(heading.above[-1]) if heading.above else []
    if body.delimiter != "," or len(names) > 1:
        return
    # Minus signs on the left alone are a sign too, unless the lines are so few that it is chance.
    negative = any(line.text.lstrip().startswith("-") for line in heading.rows)
    sign = bool(names) or (negative and len(heading.rows) > FEWEST_LINES)
    for block in _rows(text, heading):
        texts = [line.strip() for line in block.texts]
        if not all(map(_SPLIT_NUMBER.fullmatch, texts)):
            return
        sign = sign or any(map(_SIGN_OF_SPLIT.search, texts))
    if sign:
        example = max((line.text.strip() for line in heading.rows), key=len)
        raise ValueError(
            f"lines like {quoted(example)} are ambiguous: pass decimal=',' for one column with "
            "decimal commas, or decimal='.' for two columns"
        )
