"""Split JSON that is not one record a line: one long array, or objects laid out for people.

The json module finds where each value ends. Unlike a streaming parser, it takes the NaN that Python
writes, and leaves each record its own text and line.
"""

import itertools
import json
import re
from collections.abc import Iterable, Iterator

from swcpd_stream.readings.files.source import Lines, Source, Spool, read_text

BETWEEN = re.compile(r"(?:[\s,]++|(?:#|//|```).*+\n)*+")  # Also comments, and Markdown's fences.
# The entries of a SenML pack lean on those before them, so the pack stays one record. Too little
# of an array does not tell yet.
OPENING = re.compile(r'\[(?!\s*\{[^{}]*"(?:bn|bt|bu|bv|bver)"\s*:|\s*(?:\{[^{}]*)?\Z)')
OBJECTS = re.compile(r"\[(?=\s*\{)")
LONGEST_DOCUMENT = 2**24
MOST_AROUND = 2**15  # Characters around a long array, which each of its items repeats.

# Only the end of each value is wanted, so numbers stay text.
_scan = json.JSONDecoder(parse_float=str, parse_int=str, strict=False).raw_decode


def read_documents(source: Source, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """For a file of marks or labels."""
    batches = split_documents(read_text(source, encoding), source, LONGEST_DOCUMENT)
    return itertools.chain.from_iterable(batches)


def split_documents(pieces: Iterable[str], source: Source, limit: int) -> Iterator[Lines]:
    """The top-level values, and the items of top-level arrays, each with its first line.

    An object of over `limit` bytes is given once for each item of its first array of objects.
    """
    text, line, in_array, trouble = "", 1, False, ""
    wrapper, items = "", Spool[Lines]()  # The object up to that array. Items wait for its rest.
    for piece in itertools.chain(pieces, [""]):
        if len(text) > limit:
            problem = f"a JSON value is broken or over {limit} bytes ({trouble})"
            raise source.error(f"{problem}; write one record a line", line)
        text, at, found = text + piece, 0, list[tuple[int, str]]()
        while (between := BETWEEN.match(text, at)) and between.end() < len(text):
            line, at = line + between[0].count("\n"), between.end()
            is_bracket = text[at] == "]" if in_array else OPENING.match(text, at)
            end, trouble = at + 1, ""
            if not is_bracket:
                end, trouble = _end_of_value(text, at, line, source)
            elif wrapper:
                end, trouble = _end_of_value(wrapper + text[at:], 0, line, source)
                end += at - len(wrapper)
                if OBJECTS.search(text, at, end) or len(wrapper) + end - at > MOST_AROUND:
                    raise source.error("so large an object may hold only one long array", line)
            is_large = end - at > limit and text[at] == "{" and not in_array
            if is_large and (array := OBJECTS.search(text, at, end)):
                yield Lines.of(found)
                end, wrapper, in_array, found = array.end(), text[at : array.end()], True, []
            elif trouble:
                break
            elif not is_bracket:
                found.append((line, text[at:end]))
            else:
                in_array = not in_array
                if wrapper:
                    for lines in itertools.chain(items, [Lines.of(found)]):
                        yield Lines.of((n, wrapper + item + text[at:end]) for n, item in lines)
                    wrapper, items, found = "", Spool(), []
            line, at = line + text.count("\n", at, end), end
        text = text[at:]
        if wrapper:
            items.append(Lines.of(found))
        else:
            yield Lines.of(found)
    if not BETWEEN.fullmatch(text + "\n"):
        problem = f"the JSON is broken or cut short ({trouble})"
        raise source.error(f"{problem}; mend it or export it again", line)
    if in_array:
        raise source.error("ends inside a JSON array; export it again")


def _end_of_value(text: str, at: int, line: int, source: Source) -> tuple[int, str]:
    """Or else the end of the text, and why it is no value, or not yet."""
    try:
        return _scan(text, at)[1], ""
    except json.JSONDecodeError as error:
        line += text.count("\n", at, error.pos)
        return len(text), f"{error.msg.removesuffix(' at')} in line {line}"
    except RecursionError:
        raise source.error("the JSON is nested too deep", line) from None
