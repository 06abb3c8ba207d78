"""The quick way from JSON records to tables: one msgspec struct for each recurring shape.

A shape is the keys and array lengths of a record, which alone decide the paths of its documents.
So the general way is taken once, with a `Slot` in place of each leaf, to see where each ends up. A
struct accepts only records of exactly its shape. What no struct accepts is left to the general way.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import Rows
from swcpd_stream.readings.cache import Cache
from swcpd_stream.readings.columns import DocumentTable
from swcpd_stream.readings.documents import Document, Slot, ValuesNeededError
from swcpd_stream.readings.jsontext import BASE64_STARTS, BODIES, JSON_ERRORS, from_base64
from swcpd_stream.readings.plans import Plan, Plans

FEWEST = 12  # Fewer records do not repay a struct.
_LARGEST_SAMPLE = 32_768
_CACHED_FIELDS = 30_000
_TRIES = 3
_CHUNK = 16_384  # Leaves at a time: they stay in the processor's cache.
_FEWEST_A_CHUNK = 256  # Records, however wide.
_HASHED = 512  # Records at a time, for hashing their keys.
_PADDING = b'"       '
_MIX = np.uint64(0x9E3779B97F4A7C15)  # An odd number with evenly spread bits.
_QUOTE, _COLON = b'":'

_NUMBER = float | bool | str | None
_EXACT = int | float | bool | str | None  # Identifiers and nanoseconds do not survive as floats.
_DECISIVE = frozenset({"schema", "MessageType"})  # Formats look at what these keys hold.


class _Node(NamedTuple):
    """A part of a shape. Text and base64 hold JSON, which is their one member."""

    kind: Literal["leaf", "fixed", "object", "array", "text", "base64"]
    members: tuple[tuple[str, "_Node"], ...] = ()
    fixed: bytes = b""


_LEAF = _Node("leaf")


Reader = Callable[[Any], list[Document]]  # The general way, from a record's parsed JSON.
# From a sample: the marks of those records of its shape that are not to be taken. None for all.
Doubts = Callable[[bytes], Sequence[bytes] | None]


class Shapes:
    def __init__(self, reader: Reader, plans: Plans, doubts: Doubts = lambda sample: ()) -> None:
        self._reader, self._plans, self._doubts = reader, plans, doubts
        self._shapes: Cache[_Node, _Shape | Literal[False]] = Cache(_CACHED_FIELDS)

    def tables(self, values: Sequence[Any], rows: Rows) -> Iterator[tuple[Plan, DocumentTable]]:
        """Tables for as many of these records as is quick."""
        left = yield from self._take(values, rows)
        if len(left) >= FEWEST:
            for group in group_by_keys(_chosen(values, left), FEWEST):
                rows = left[group]
                for _ in range(_TRIES):
                    rows = yield from self._take(values, rows)

    def takes(self, sample: bytes) -> bool:
        return bool(self._shape(sample))

    def _take(
        self, values: Sequence[Any], rows: Rows
    ) -> Generator[tuple[Plan, DocumentTable], None, Rows]:
        """As `_Shape.take`, with the shape of the first record."""
        if len(rows) < FEWEST:
            return rows
        shape = self._shape(values[rows[0]])
        return (yield from shape.take(values, rows)) if shape else rows[1:]

    def _shape(self, sample: bytes) -> "_Shape | Literal[False]":
        if len(sample) > _LARGEST_SAMPLE:
            return False
        try:
            node = _node("", tree := msgspec.json.decode(sample))
            if (shape := self._shapes.get(node)) is not None:
                return shape
            if (marks := self._doubts(msgspec.json.encode(tree))) is None:
                return self._shapes.keep(node, False, len(sample) // 10)
            expected = self._reader(tree)
        except (DeadLetterError, RecursionError, *JSON_ERRORS):
            return False
        shape = False
        # ValueError: msgspec allows no backslash or control character in a field's name.
        with suppress(DeadLetterError, ValuesNeededError, ValueError):
            traced = _Shape(node, self._reader, self._plans, marks)
            shape = traced.gives(sample, expected) and traced
        weight = sample.count(b",") + 10 * (sample.count(b"{") + sample.count(b"["))
        return self._shapes.keep(node, shape, weight)


def _node(key: str, value: Any) -> _Node:
    if key in _DECISIVE:
        return _Node("fixed", fixed=msgspec.json.encode(value))
    if type(value) is dict:
        return _Node("object", tuple((key, _node(key, one)) for key, one in value.items()))
    if type(value) is list:
        return _Node("array", tuple((str(at), _node("", one)) for at, one in enumerate(value)))
    if type(value) is str and ('"' in value or (key in BODIES and value.startswith(BASE64_STARTS))):
        with suppress(ValueError, *JSON_ERRORS):
            inner = _node("", msgspec.json.decode(value if '"' in value else from_base64(value)))
            if inner.kind == "object" and inner.members:
                return _Node("text" if '"' in value else "base64", (("", inner),))
    return _LEAF


class _Shape:
    def __init__(self, node: _Node, reader: Reader, plans: Plans, marks: Sequence[bytes]) -> None:
        slots: list[Slot] = []
        self._marks = marks
        self._slots, tree = slots, _with_slots(node, slots)
        backwards = reader(_backwards(tree))  # A struct takes keys in any order.
        self._documents = reader(tree)
        if list(map(_recipes, backwards)) != list(map(_recipes, self._documents)):
            raise ValuesNeededError
        self._ranks: dict[Plan, list[int]] = defaultdict(list)
        numbers: set[Slot] = set()
        exact: set[Slot] = set()
        for rank, document in enumerate(self._documents):
            self._ranks[plan := plans.of(document)].append(rank)
            plain = plan.roles().values.keys() - {*plan.deciding, *plan.roles().texts}
            plain -= {*plan.labels.values()}
            for path, leaf in document.leaves.items():
                if leaf is None:  # Rather what a slot was mistaken for.
                    raise ValuesNeededError
                if type(leaf) is Slot:
                    (numbers if path in plain and not leaf.function else exact).update(leaf.sources)
        # No record of this shape, however short, may be past the limit on values a byte.
        if sum(len(document.leaves) for document in self._documents) > 1000 + 4 * len(slots):
            raise ValuesNeededError
        numbers -= exact
        self._parser = _Parser(node, (_NUMBER if s in numbers else _EXACT for s in slots))

    def gives(self, sample: bytes, expected: list[Document]) -> bool:
        columns, fits = self._parser.parse([sample])
        if not fits.all():
            return False
        known = dict(zip(self._slots, columns, strict=True))
        return expected == [
            one._replace(leaves={p: _column(leaf, known, 1)[0] for p, leaf in one.leaves.items()})
            for one in self._documents
        ]

    def take(
        self, values: Sequence[bytes], rows: Rows
    ) -> Generator[tuple[Plan, DocumentTable], None, Rows]:
        """Yields tables of the records that fit, and returns the rows of the others."""
        fits = np.zeros(len(rows), bool)
        size = max(_CHUNK // (len(self._slots) + 1), _FEWEST_A_CHUNK)
        for start in range(0, len(rows), size):
            chunk = slice(start, start + size)
            texts = _chosen(values, rows[chunk])
            if self._marks and any(map(b"".join(texts).__contains__, self._marks)):
                break
            try:
                fits[chunk] = yield from self._take_chunk(texts, rows[chunk])
            except DeadLetterError:
                continue
            if 2 * np.count_nonzero(fits[chunk]) < size:
                break
        return rows[~fits]

    def _take_chunk(
        self, texts: Sequence[bytes], rows: Rows
    ) -> Generator[tuple[Plan, DocumentTable], None, NDArray[np.bool_]]:
        """Its values are freed before the next are made, which so get memory that is cached."""
        columns, fits = self._parser.parse(texts)
        if fits.any():
            yield from list(self._tables(columns, rows[fits]))
        return fits

    def _tables(
        self, columns: list[list[Any]], records: Rows
    ) -> Iterator[tuple[Plan, DocumentTable]]:
        known, count = dict(zip(self._slots, columns, strict=True)), len(records)
        for plan, ranks in self._ranks.items():
            joined = {}
            for path in plan.paths:
                parts = [_column(self._documents[at].leaves[path], known, count) for at in ranks]
                joined[path] = parts[0] if len(parts) == 1 else _interleaved(parts)
            yield plan, DocumentTable(np.repeat(records, len(ranks)), np.tile(ranks, count), joined)


def _with_slots(node: _Node, slots: list[Slot]) -> Any:
    """The nested data of a shape. Adds the slots of its leaves, in their order."""
    members = {key: _with_slots(inner, slots) for key, inner in node.members}
    if node.kind == "leaf":
        slots.append(Slot())
        return slots[-1]
    if node.kind == "fixed":
        return msgspec.json.decode(node.fixed)
    if node.kind in ("text", "base64"):
        return Slot(holds=members[""])
    return members if node.kind == "object" else list(members.values())


def _backwards(tree: Any) -> Any:
    if type(tree) is dict:
        return {key: _backwards(tree[key]) for key in reversed(tree)}
    if type(tree) is Slot and tree.holds is not None:
        return Slot(holds=_backwards(tree.holds))
    return list(map(_backwards, tree)) if type(tree) is list else tree


def _recipes(document: Document) -> Document:
    """In a form that is equal where the leaves are made alike."""

    def recipe(leaf: Any) -> Any:
        is_derived = type(leaf) is Slot and leaf.function
        return (leaf.function, *map(recipe, leaf.arguments)) if is_derived else leaf

    return document._replace(leaves={path: recipe(one) for path, one in document.leaves.items()})


def _column(leaf: Any, known: dict[Slot, list[Any]], count: int) -> list[Any]:
    if type(leaf) is not Slot:
        return [leaf] * count
    if leaf not in known:
        if leaf.function is None:
            raise ValuesNeededError  # JSON in a string, where that is not opened.
        known[leaf] = list(map(leaf.function, *(_column(a, known, count) for a in leaf.arguments)))
    return known[leaf]


def _interleaved(parts: list[list[Any]]) -> list[Any]:
    """Record after record. A text that all repeat becomes one object, which is hashed once."""
    column = parts[0] * len(parts)
    for at, part in enumerate(parts):
        first = part[0]
        is_one_text = type(first) is str and first == part[-1] and part.count(first) == len(part)
        column[at :: len(parts)] = [first] * len(part) if is_one_text else part
    return column


def _flat(parts: Any) -> list[Any]:
    flat: list[Any] = []
    deque(map(flat.extend, parts), maxlen=0)
    return flat


class _Parser:
    """JSON texts of one shape to a column for each leaf."""

    def __init__(self, node: _Node, leaf_types: Iterator[Any]) -> None:
        self._node = node
        self._inner: list[_Parser] = []  # For the JSON in its strings, in their order.
        self._decode = msgspec.json.Decoder(self._type(node, leaf_types)).decode

    def _type(self, node: _Node, leaf_types: Iterator[Any]) -> Any:
        if node.kind == "leaf":
            return next(leaf_types)
        if node.kind == "fixed":
            return msgspec.Raw
        if node.kind in ("text", "base64"):
            self._inner.append(_Parser(node.members[0][1], leaf_types))
            return str
        fields = [
            (f"f{index}", self._type(inner, leaf_types), msgspec.field(name=key))
            for index, (key, inner) in enumerate(node.members)
        ]
        return msgspec.defstruct(
            "Shape", fields, array_like=node.kind == "array", forbid_unknown_fields=True, gc=False
        )

    def parse(self, texts: Sequence[bytes]) -> tuple[list[list[Any]], NDArray[np.bool_]]:
        """The columns of the texts that fit, and which they are."""
        structs, fits = self._structs(texts)
        escaped = b"\\" in b"".join(texts)
        while structs:
            misfits: set[int] = set()
            walk = _Walk(iter(self._inner), escaped, misfits)
            columns = list(walk.columns(self._node, structs, is_body=False))
            if not misfits:
                return columns, fits
            fits[np.flatnonzero(fits)[list(misfits)]] = False
            structs = [struct for at, struct in enumerate(structs) if at not in misfits]
        return [], fits

    def _structs(self, values: Sequence[bytes]) -> tuple[list[Any], NDArray[np.bool_]]:
        """The records that fit, and which they are. Gives up where many do not."""
        structs: list[Any] = []
        fits, misses, remaining = np.ones(len(values), bool), 0, iter(values)
        while misses <= FEWEST + len(structs) // 4:
            try:
                structs.extend(map(self._decode, remaining))  # Keeps what came before a failure.
                break
            except (RecursionError, *JSON_ERRORS):
                fits[len(structs) + misses] = False
                misses += 1
        fits[len(structs) + misses :] = False
        return structs, fits


class _Walk(NamedTuple):
    """Takes structs apart, and notes those that differ from the shape in what no type can say."""

    inner: Iterator[_Parser]
    escaped: bool  # Whether any string may hold a quote.
    misfits: set[int]

    def columns(self, node: _Node, items: list[Any], is_body: bool) -> Iterator[list[Any]]:
        if node.kind == "leaf":
            if (self.escaped or is_body) and str in set(map(type, items)):
                self._note(items, {one for one in set(items) if _may_hold_json(one, is_body)})
            yield items
        elif node.kind == "fixed":
            if items.count(msgspec.Raw(node.fixed)) < len(items):
                texts = list(map(bytes, items))
                self._note(texts, {text for text in set(texts) if not _equals(text, node.fixed)})
        elif node.kind in ("text", "base64"):
            texts = list(map(str.encode if node.kind == "text" else _body, items))
            columns, fits = next(self.inner).parse(texts)
            self.misfits.update(np.flatnonzero(~fits).tolist())
            yield from columns
        else:
            flat = _flat(map(msgspec.structs.astuple, items))
            for at, (key, inner) in enumerate(node.members):
                # The cells of a column of readings come to stand under its key.
                in_body = key in BODIES or (is_body and key[:1].isdigit())
                yield from self.columns(inner, flat[at :: len(node.members)], in_body)

    def _note(self, items: list[Any], wrong: set[Any]) -> None:
        if wrong:
            self.misfits.update(at for at, item in enumerate(items) if item in wrong)


def _may_hold_json(value: Any, is_body: bool) -> bool:
    return type(value) is str and ('"' in value or (is_body and value.startswith(BASE64_STARTS)))


def _equals(text: bytes, fixed: bytes) -> bool:
    try:
        return msgspec.json.encode(msgspec.json.decode(text)) == fixed
    except (RecursionError, *JSON_ERRORS):
        return False


def _body(text: str) -> bytes:
    with suppress(ValueError):
        if text.startswith(BASE64_STARTS) and '"' not in text:
            return from_base64(text)
    return b""


def _chosen(values: Sequence[Any], rows: Rows) -> Sequence[Any]:
    if rows[-1] - rows[0] == len(rows) - 1:
        return values[rows[0] : rows[-1] + 1]
    return [values[row] for row in rows.tolist()]


def group_by_keys(values: Sequence[bytes], fewest: int) -> Iterator[NDArray[np.intp]]:
    """Ascending indices of the records that seem to share their keys, in any order.

    The records are not parsed, so this is a hint, which a struct verifies.

    >>> [group.tolist() for group in group_by_keys([b'{"a":1}', b'{"b":1}', b'{"a":25}'], 2)]
    [[0, 2]]
    """
    chunks = (values[start : start + _HASHED] for start in range(0, len(values), _HASHED))
    hashes = np.concatenate(list(map(_key_hashes, chunks)))
    order = np.argsort(hashes, kind="stable")
    _, starts, counts = np.unique(hashes[order], return_index=True, return_counts=True)
    for start, count in zip(starts[counts >= fewest], counts[counts >= fewest], strict=True):
        yield order[start : start + count]


def _key_hashes(values: Sequence[bytes]) -> NDArray[np.uint64]:
    """For each record, the sum over its keys of a hash of their length, start and end."""
    text = b"".join([_PADDING, *values, _PADDING, _PADDING])
    chars = np.frombuffer(text, np.uint8)
    words = np.ndarray(len(text) - 7, "<u8", text, strides=(1,))
    quotes = np.flatnonzero(chars == _QUOTE)
    closing = np.flatnonzero(chars[quotes + 1] == _COLON)
    starts, ends = quotes[closing - 1] + 1, quotes[closing]
    lengths = ends - starts
    head = words[starts] << (8 * np.maximum(8 - lengths, 0)).astype(np.uint64)
    tail = words[ends - 8] * (lengths > 8)
    hashes = (head ^ (head >> np.uint64(32))) * _MIX + tail + lengths.astype(np.uint64)
    hashes = (hashes ^ (hashes >> np.uint64(29))) * _MIX
    sums = np.zeros(len(hashes) + 1, np.uint64)
    np.cumsum(hashes ^ (hashes >> np.uint64(32)), out=sums[1:])
    bounds = np.cumsum([len(_PADDING), *map(len, values)])
    return np.diff(sums[np.searchsorted(ends, bounds)])
