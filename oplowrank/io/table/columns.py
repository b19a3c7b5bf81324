"""Which columns of a table make up the matrix: those asked for, or all but labels and margins."""

import re
from collections.abc import Sequence
from itertools import takewhile

from oplowrank.io.table.body import OUTER
from oplowrank.io.table.cells import SPACE, counts_from, is_fraction, is_whole
from oplowrank.io.table.heading import Heading

_NAMES_LABELS = re.compile(r"(?i)(.*[ _.])?(id|idx|index)|row.?(names?)?|key|label|level_[0-9]+|#")
_LISTED = 12  # positions that a message spells out
_FEWEST_ROWS = 3  # in fewer, small whole numbers are distinct by chance
_THINNED = 10  # row numbers are still known for such if a filter has kept one row in so many


def width_of(heading: Heading) -> int:
    """The columns up to the last that has a number or a name."""
    named = [j + 1 for j, name in enumerate(heading.names[: heading.body.cells]) if name]
    return max([heading.body.width, *named * (len(named) > 1)])


def all_columns(heading: Heading, rows: int) -> range:
    """The positions between the labels and the margin, in a table of about so many rows."""
    width, names = width_of(heading), heading.names
    if heading.doubt:
        raise ValueError(_title_or_header(heading))
    named = [j for j, name in enumerate(names) if name] if sum(map(bool, names)) > 1 else []
    first = max(heading.labels, min([heading.body.margin, *named]))
    if suspects := _row_numbers(heading, first, rows):
        what = "column" if suspects == 1 else f"{suspects} columns"
        raise ValueError(
            f"the whole numbers in its first {what} may be entries or may label the rows, which "
            f"is ambiguous: pass columns={_from_the_end(width - first - suspects)} to leave them "
            f"out, or columns={_from_the_end(width - first)} to keep them"
        )
    return range(first, width)


def advice_on_text(heading: Heading) -> str:
    """The end of a message, with a value for columns= that leaves out the labels and all text."""
    width, body = width_of(heading), heading.body
    kept = [j for j in range(max(heading.labels, body.margin), width) if j not in body.text_columns]
    if not kept:
        return ""
    value = str([j - width * bool(heading.labels) for j in kept])
    if kept[0] + len(kept) == width:
        value = _from_the_end(len(kept))
    elif len(kept) > _LISTED:
        value = ""
    return f": pick the columns of numbers with columns={value}"


def _from_the_end(count: int) -> str:
    return f"range({-count}, 0)"


def _title_or_header(heading: Heading) -> str:
    width = width_of(heading)
    advice = f"columns={_from_the_end(width - heading.labels)}" if heading.header else "header=True"
    return (
        f"{heading.doubt} has fewer cells than the rows, which is ambiguous: pass {advice} if it "
        "is a header and the rows start with labels, or header=False if it is a title"
    )


def _row_numbers(heading: Heading, first: int, count: int) -> int:
    """How many columns from `first` on look like an index, though no header marks them as one."""
    body = heading.body
    rows = [
        row[: min(body.width, OUTER)]
        for row in map(body.split, heading.rows)
        if len(row) == body.cells
    ]
    columns = [list(column) for column in zip(*rows, strict=True)][first:]
    if len(columns) < 2 or body.text_columns - set(range(first)):
        return 0
    if heading.labels and len({tuple(row[:first]) for row in rows}) == len(rows):
        return 0  # the rows have labels that tell them apart
    whole = len(list(takewhile(lambda column: all(map(is_whole, column)), columns)))
    if not whole or counts_from(0, heading.names or rows[0]):  # an index would not be counted
        return 0

    name = heading.names[first] if len(heading.names) == body.cells else ""
    in_quotes = all(re.fullmatch(r'\s*"[0-9]+"[^"]*', line.text) for line in heading.rows)
    fractions = [list(map(is_fraction, column)) for column in columns[whole:]]
    any_fraction = any(map(any, fractions))
    in_order = counts_from(0, columns[0]) or (any_fraction and counts_from(1, columns[0]))
    enough = len(rows) >= _FEWEST_ROWS - (any_fraction and columns[0][0] == "0")
    if in_quotes or (in_order and enough):
        return 1
    if _NAMES_LABELS.fullmatch(name) and len(set(columns[0])) == len(rows):
        return 1
    # Sorted, filtered or of several levels: small, distinct, and unlike every cell beside them.
    small = all(int(cell) < _THINNED * count for column in columns[:whole] for cell in column)
    if enough and small and fractions and all(map(all, fractions)):
        for levels in range(1, whole + 1):
            if len({tuple(row[: first + levels]) for row in rows}) == len(rows):
                return levels
    return 0


def chosen_columns(heading: Heading, columns: Sequence[str | int]) -> list[int]:
    """The positions in the file of the columns that were asked for."""
    width = width_of(heading)
    skipped = _skipped(heading, [c for c in columns if isinstance(c, int) and c >= 0])
    positions = []
    for column in columns:
        if isinstance(column, str):
            positions.append(_position(heading, column))
        elif -width <= column < width:
            positions.append(column + (skipped if column >= 0 else width))
        else:
            raise ValueError(f"it has no column {column}: there are {width}, counted from 0")
    return positions


def _skipped(heading: Heading, positions: list[int]) -> int:
    """How many columns of labels the positions leave uncounted. They have to show that."""
    width, labels = width_of(heading), heading.labels
    if not labels or not positions or max(positions) >= width - labels:
        return 0
    if heading.doubt:
        raise ValueError(_title_or_header(heading))
    if min(positions) < labels:
        return labels
    raise ValueError(
        f"its rows have labels, which position {positions[0]} may or may not count, and that is "
        f"ambiguous: give columns= the names in the header, where this is "
        f"{heading.names[positions[0] + labels]!r} without the labels and "
        f"{heading.names[positions[0]]!r} with them, or count from the end, where -1 is the last"
    )


def _position(heading: Heading, column: str) -> int:
    names, width = heading.names, width_of(heading)
    known = f"its header has {', '.join(filter(None, names))}" if names else "it has no header"
    if names.count(column) != 1:
        how = "several columns" if column in names else "no column"
        raise ValueError(f"it has {how} named {column!r}: {known}")
    # A blank within a name moves those after it. Too few names may leave out any column.
    position = names.index(column)
    moved = position and heading.body.delimiter == SPACE and any(names[width:])
    if len(names) < width or position >= width or moved:
        labels = ", or pass header=True if the rows start with labels"
        raise ValueError(
            f"{known}, but its rows have {width} column{'s' * (width != 1)}, so the name "
            f"{column!r} is ambiguous: give its position in columns=, where -1 is the last"
            + labels
            * bool(heading.doubt and not heading.header)
        )
    return position
