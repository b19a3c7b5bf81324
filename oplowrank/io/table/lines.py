"""The lines of a table that are not blank, and a first pass over them."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

from oplowrank.io.text import Text, quoted

_BLANK = re.compile(r'(?!""$)[\s,;|"]*')  # a lone "" is how one column shows an empty cell
# A spreadsheet's errors, such as #N/A, #DIV/0! and ####, are no comments.
MARK = re.compile(r"\s*(%+|//|!|#(?!N/A|[A-Z/0]+[!?]|#+\s*([,;]|$))#*)")
_BLANK_OR_MARKED = re.compile(r'\n(?:[^\S\n]|[,;|"])*(?:\n|[#%/!])')

# The layout is judged by at most so many lines or characters, but by a few lines however long.
SAMPLE_LINES, SAMPLE_CHARACTERS, FEWEST_LINES = 100, 2**15, 3
_FOOTER_LINES = 10  # the most that are looked for


class Line(NamedTuple):
    number: int
    text: str

    @property
    def marked(self) -> bool:
        """Whether it starts as a comment does."""
        return bool(MARK.match(self.text))

    def __str__(self) -> str:
        return f"line {self.number}, {quoted(self.text)},"


class Block(NamedTuple):
    numbers: Sequence[int]
    texts: list[str]
    marked: bool  # whether any line may be

    def lines(self) -> Iterator[Line]:
        return map(Line, self.numbers, self.texts)

    def only(self, kept: list[bool]) -> "Block":
        numbers, texts = compress(self.numbers, kept), compress(self.texts, kept)
        return Block(list(numbers), list(texts), self.marked)


def blocks(text: Text) -> Iterator[Block]:
    start = 1
    for piece in text.pieces():
        texts = piece.removesuffix("\n").split("\n")
        mixed = not piece.endswith("\n") or bool(_BLANK_OR_MARKED.search("\n" + piece))
        block = Block(range(start, start + len(texts)), texts, mixed)
        start += len(texts)
        yield block.only([not _BLANK.fullmatch(line) for line in texts]) if mixed else block


def is_full(sample: list[str]) -> bool:
    too_long = len(sample) >= 2 * FEWEST_LINES and sum(map(len, sample)) > SAMPLE_CHARACTERS
    return too_long or len(sample) > SAMPLE_LINES


class Sample:
    """Evenly spaced lines, out of a number that is not known beforehand."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self.out_of, self._step = 0, 1

    def add(self, texts: list[str]) -> None:
        self.texts += texts[-self.out_of % self._step :: self._step]
        self.out_of += len(texts)
        while is_full(self.texts):
            self.texts, self._step = self.texts[::2], 2 * self._step


class Survey:
    """What one pass over the text shows."""

    def __init__(self, text: Text) -> None:
        self.unmarked, self.marked = Sample(), Sample()
        self.last: deque[Line] = deque(maxlen=_FOOTER_LINES)  # of those that start with no digit
        self.marks_come_last = True  # no unmarked line follows a marked one
        for block in blocks(text):
            if block.marked or (self.marked.out_of and self.marks_come_last):
                marks = [bool(MARK.match(line)) for line in block.texts]
                self.marks_come_last &= all(marks) if self.marked.out_of else marks == sorted(marks)
                self.marked.add(block.only(marks).texts)
                block = block.only([not mark for mark in marks])
            self.unmarked.add(block.texts)
            for line in map(Line, block.numbers[-_FOOTER_LINES:], block.texts[-_FOOTER_LINES:]):
                if re.match(r"[\s(+-]*\.?[0-9]", line.text):
                    self.last.clear()
                else:
                    self.last.append(line)
