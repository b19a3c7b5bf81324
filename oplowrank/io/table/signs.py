"""The signs that the first of some lines with numbers is a header, and not a row."""

import re

import numpy as np

from oplowrank.io.table.body import OUTER, Body, outer
from oplowrank.io.table.cells import counts_from, is_fraction, is_whole, is_word
from oplowrank.io.table.lines import Line
from oplowrank.io.text import NUMBER, quoted, to_python

_ROUNDED_STEP = 1e-3  # by how much the steps of an axis may differ, as its names are rounded


def sign_of_header(body: Body, lines: list[Line]) -> str:
    """What sets the first line with numbers apart from the rows below it, if anything does."""
    line, cells = lines[0], body.split(lines[0])
    doubt = f"{line} may be a row or may name the columns"
    if len(lines) == 1:
        return ""
    if len(cells) < body.width:
        names = all(map(is_whole, cells)) or body.is_printed(line)
        return doubt if names or is_plainly_header(body, lines) else ""
    if len(cells) != body.cells:
        return ""
    rows = [outer(row) for row in map(body.split, lines[1:]) if len(row) == len(cells)]
    if not cells[body.margin] and all(row.get(body.margin) for row in rows):
        return f"row {line.number}, column {body.margin + 1} is empty, as in a header"
    numeric = [j for j in outer(cells) if body.margin <= j < body.width]
    numeric = [j for j in numeric if j not in body.text_columns]
    for j in numeric:
        if is_word(cells[j]) and body.cells > 1:
            return f"row {line.number}, column {j + 1} holds {quoted(cells[j])} above numbers"
    numeric = [j for j in numeric if j < OUTER]  # which are side by side
    columns = [[row[j] for row in rows] for j in numeric]
    numbered = _numbers_columns([cells[j] for j in numeric], columns)
    return doubt if numbered or is_plainly_header(body, lines) else ""


def is_plainly_header(body: Body, lines: list[Line]) -> bool:
    """Whether it counts the columns beside a corner, or has quotes that the rows have not."""
    line, cells = lines[0], body.split(lines[0])
    names = [cell for cell in cells if cell]
    corner = len(names) < body.width - body.margin and bool(cells[-1])
    if corner and counts_from(0, names) and cells[-len(names) :] == names:
        return not cells[0] or body.is_printed(line)
    in_quotes = line.text.count('"') == 2 * len(cells) and all(map(is_whole, names))
    return in_quotes and not any(row.text.rstrip().endswith('"') for row in lines[1:])


def is_axis(names: list[str]) -> bool:
    """Whether they are consecutive integers, or three or more numbers in equal steps."""
    if len(names) == 2:
        return is_whole(names[0]) and counts_from(int(names[0]), names)
    if not all(map(NUMBER["."].fullmatch, names)):
        return False
    steps = np.diff([complex(to_python(name, ".")) for name in names])
    return (
        len(steps) > 1
        and steps[0] != 0
        and np.allclose(steps, steps[0], rtol=_ROUNDED_STEP, atol=0)
    )


def _numbers_columns(first: list[str], columns: list[list[str]]) -> bool:
    """Whether a line of whole numbers is so unlike the columns below that it may name them."""
    if not first or not all(map(is_whole, first)) or not columns[0]:
        return False
    if counts_from(0, first):  # as pandas names the columns of an array
        if any(is_fraction(cell) for column in columns for cell in column):
            return True
        goes_on = counts_from(len(first), [column[0] for column in columns])
        symmetric = columns[0] == first[1:]
        return len(first) > 1 and not goes_on and not symmetric
    fractions = [column for column in columns if len(column) > 1 and all(map(is_fraction, column))]
    # A writer that spells 1.50 or 2.0 would have given this line decimals too.
    padded = any(re.search(r"[.,][0-9]*0($|[eE])", cell) for x in fractions for cell in x)
    return padded or (bool(fractions) and len(set(first)) == len(first) > 1)
