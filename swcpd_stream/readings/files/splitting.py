"""Split JSON that is not one record a line: one long array, or objects laid out for people.

The json module finds where each value ends. Unlike a streaming parser, it takes the NaN that Python
writes, and leaves each record its own text and line.
"""

import itertools
import json
import re
from collections.abc import Iterable, Iterator

from swcpd_stream.readings.files.source import Lines, Source

BETWEEN = re.compile(r"(?:[\s,]++|(?:#|//|```).*+\n)*+")  # Also comments, and Markdown's fences.
# The entries of a SenML pack lean on those before them, so the pack stays one record.
SENML_PACK = re.compile(r'\[\s*\{[^{}]*"(?:bn|bt|bu|bv|bver)"\s*:')
OPENING = re.compile(r"\[\s*(?:\{[^{}]*)?\Z")  # Too little of an array to tell.
# An object up to its first array of objects, as in {"device": "p7", "readings": [{
_FLAT = r'[^][{}"]++|"(?:[^"\\]|\\.)*+"'
_FIELDS = rf"(?:{_FLAT}|\{{(?:{_FLAT})*+\}})*+"
OPEN_OBJECT = re.compile(rf"\{{{_FIELDS}")
WRAPPER = re.compile(rf"(?:{OPEN_OBJECT.pattern})++\[(?=\s*\{{)")
# Only the end of each value is wanted, so numbers stay text.
_scan = json.JSONDecoder(parse_float=str, parse_int=str, strict=False).raw_decode


def split_documents(pieces: Iterable[str], source: Source, limit: int) -> Iterator[Lines]:
    """The top-level values, and the items of top-level arrays, each with its first line.

    An object of over `limit` bytes is given once for each item of its array.
    """
    splitter = _Splitter(source, limit)
    for piece in itertools.chain(pieces, [""]):
        yield Lines.of(splitter.feed(piece))
    splitter.finish()


class _Splitter:
    def __init__(self, source: Source, limit: int) -> None:
        self._source, self._limit = source, limit
        self._rest, self._line, self._in_array = "", 1, False
        self._trouble = ""  # Why the rest is no value, or not yet.
        # The start of an object that is too large for one record, and how many objects that opens.
        self._wrapper, self._depth = "", 0

    def feed(self, piece: str) -> Iterator[tuple[int, str]]:
        if len(self._rest) > self._limit:
            problem = f"a JSON value is broken or over {self._limit} bytes ({self._trouble})"
            raise self._source.error(f"{problem}; write one record a line", self._line)
        text, at = self._rest + piece, 0
        while (start := self._skip(text, at)) < len(text):
            self._line += text.count("\n", at, start)
            at = start
            if self._is_bracket(text, at):
                if (end := self._past_bracket(text, at)) is None:
                    break
                self._in_array, self._wrapper, self._depth = not self._in_array, "", 0
                self._line += text.count("\n", at, end)
                at = end
                continue
            end = self._end_of_value(text, at)
            too_large = (end or len(text)) - at > self._limit and not self._in_array
            if too_large and (wrapper := WRAPPER.match(text, at)):
                self._wrapper, self._in_array, end = wrapper[0], True, wrapper.end()
                self._depth = len(OPEN_OBJECT.findall(wrapper[0]))
            elif end is None:
                break
            else:
                closing = "]" + "}" * self._depth if self._wrapper else ""
                yield self._line, self._wrapper + text[at:end] + closing
            self._line += text.count("\n", at, end)
            at = end
        self._rest = text[at:]

    def _end_of_value(self, text: str, at: int) -> int | None:
        try:
            return _scan(text, at)[1]
        except json.JSONDecodeError as error:
            line = self._line + text.count("\n", at, error.pos)
            self._trouble = f"{error.msg.removesuffix(' at')} in line {line}"
            return None
        except RecursionError:
            raise self._source.error("the JSON is nested too deep", self._line) from None

    def _past_bracket(self, text: str, at: int) -> int | None:
        """A wrapper ends with its array. Fields that follow come too late to be of use."""
        if not self._wrapper:
            return at + 1
        self._trouble = "an object this large may hold only one array"
        if not (tail := re.compile(r"\]" + rf"{_FIELDS}\}}" * self._depth).match(text, at)):
            return None
        if '"' in tail[0]:
            self._source.warn("has fields after its long array, which were not read")
        return tail.end()

    def finish(self) -> None:
        if not BETWEEN.fullmatch(self._rest + "\n"):
            problem = f"the JSON is broken or cut short ({self._trouble})"
            raise self._source.error(f"{problem}; mend it or export it again", self._line)
        if self._in_array:
            raise self._source.error("ends inside a JSON array; export it again")

    @staticmethod
    def _skip(text: str, at: int) -> int:
        between = BETWEEN.match(text, at)
        return between.end() if between else at

    def _is_bracket(self, text: str, at: int) -> bool:
        if self._in_array:
            return text[at] == "]"
        return text[at] == "[" and not (SENML_PACK.match(text, at) or OPENING.match(text, at))
