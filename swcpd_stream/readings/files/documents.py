"""Split JSON that is not one record a line: one long array, or objects laid out for people."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator

from swcpd_stream.readings.files.source import Source
from swcpd_stream.readings.files.text import Lines

BETWEEN = re.compile(r"[\s,]*")
# The entries of a SenML pack lean on those before them, so the pack stays one record.
SENML_PACK = re.compile(r'\[\s*\{[^{}]*"(?:bn|bt|bu|bv|bver)"\s*:')
OPENING = re.compile(r"\[\s*(?:\{[^{}]*)?\Z")  # Too little of an array to tell.
# Only the end of each value is wanted, so numbers stay text.
_scan = json.JSONDecoder(parse_float=str, parse_int=str, strict=False).raw_decode


def split_documents(pieces: Iterable[str], source: Source, limit: int) -> Iterator[Lines]:
    """The top-level values, and the items of top-level arrays, each with its first line."""
    splitter = _Splitter(source, limit)
    for piece in itertools.chain(pieces, [""]):
        if found := list(splitter.feed(piece)):
            numbers, texts = zip(*found, strict=True)
            yield Lines(numbers, texts)
    splitter.finish()


class _Splitter:
    def __init__(self, source: Source, limit: int) -> None:
        self._source, self._limit = source, limit
        self._rest, self._line, self._in_array = "", 1, False
        self._trouble = ""  # Why the rest is no value, or not yet.

    def feed(self, piece: str) -> Iterator[tuple[int, str]]:
        if len(self._rest) > self._limit:
            problem = f"a JSON value is broken or over {self._limit} bytes ({self._trouble})"
            raise self._source.error(f"{problem}; write one record a line", self._line)
        text, at = self._rest + piece, 0
        while (start := self._skip(text, at)) < len(text):
            self._line += text.count("\n", at, start)
            at = start
            if self._is_bracket(text, at):
                self._in_array = not self._in_array
                at += 1
                continue
            try:
                end = _scan(text, at)[1]
            except json.JSONDecodeError as error:
                line = self._line + text.count("\n", at, error.pos)
                self._trouble = f"{error.msg.removesuffix(' at')} in line {line}"
                break
            except RecursionError:
                raise self._source.error("the JSON is nested too deep", self._line) from None
            yield self._line, text[at:end]
            self._line += text.count("\n", at, end)
            at = end
        self._rest = text[at:]

    def finish(self) -> None:
        if not BETWEEN.fullmatch(self._rest):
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
