"""Nested data as documents: leaves under dotted paths, within the limits on a record."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.fields import find_time
from swcpd_stream.readings.jsontext import BODIES, parse_base64, parse_embedded
from swcpd_stream.readings.numbers import as_number
from swcpd_stream.readings.payload_settings import PayloadSettings

MAX_FIELDS = 20_000  # In one reading.
MAX_READINGS = 100_000  # In one record.
MAX_VALUES = 1_000_000  # In all the readings of one record.
MAX_ARRAYS = 2_000  # Of objects, in one reading.
_LAYOUT_COST = 10  # Each new set of fields takes as long to plan as ten more fields would.

AROUND = "\0around "  # Before a label's field, which a tag takes from around its array.

Leaves = dict[str, Any]  # Numbers, text, booleans and None.
Arrays = dict[str, Any]  # Arrays of objects, and objects of columns.

# A union in Avro's JSON, MongoDB's extended JSON, and a variant of SiteWise or Firestore.
_TYPES = frozenset(
    {"string", "int", "long", "float", "double", "boolean"}
    | {"$date", "$numberInt", "$numberLong", "$numberDouble", "$numberDecimal"}
    | {"stringValue", "integerValue", "doubleValue", "booleanValue", "timestampValue"}
    | {"timeInSeconds"}
)
_OPC_UA_VARIANT = frozenset({"Type", "Body"})
DATE_ARRAY_LENGTHS = (5, 6, 7)  # Seconds and nanoseconds of 0 are left out.
# A timestamp of Protobuf, Firestore, ROS, Java or SiteWise.
_NANOS = {
    "seconds": "nanos",
    "_seconds": "_nanoseconds",
    "secs": "nsecs",
    "sec": "nanosec",
    "epochSecond": "nano",
    "timeInSeconds": "offsetInNanos",
}


class Document(NamedTuple):
    """The leaves of one reading, before any of them has a role."""

    syntax: str  # The name of the format that decoded it.
    leaves: Leaves
    root: str = ""  # The path to the leaves in their record, which a setting may include.
    partial: bool = False  # It accompanies tags, and is joined with them.
    listed: bool = False  # It is an item of an array.


class Tree(NamedTuple):
    """Nested data as JSON would give it, which may hold any number of readings."""

    syntax: str
    value: Any
    root: str = ""


@dataclass(eq=False, slots=True)
class Slot:
    """Stands for a leaf in all the records of one shape, or for a function of such leaves."""

    function: Callable[..., Any] | None = None
    arguments: tuple[Any, ...] = ()
    holds: Any = None  # If it is a string of JSON: that nested data.

    @property
    def sources(self) -> list["Slot"]:
        slots = [one for one in self.arguments if type(one) is Slot]
        return [source for slot in slots for source in slot.sources] or [self]


class ValuesNeededError(Exception):
    """The paths of a record's documents depend on what is now a `Slot`."""


def derived(function: Callable[..., Any], *leaves: Any) -> Any:
    """A leaf that is worked out from others. Every such leaf must come from here: see `shapes`."""
    return Slot(function, leaves) if Slot in map(type, leaves) else function(*leaves)


def check_fields(count: int) -> None:
    if count > MAX_FIELDS:
        raise DeadLetterError("too_many_features", f"a reading has over {MAX_FIELDS} fields")


def check_name(name: str, limit: int) -> None:
    if len(name) > limit:
        raise DeadLetterError(
            "name_too_long", f"the name {name[:40]!r}... is longer than max_name_length ({limit})"
        )


def check_depth(depth: int, limit: int) -> None:
    if depth > limit:
        raise DeadLetterError("nested_too_deep", f"nested deeper than max_depth ({limit})")


def within_limits(documents: Iterable[Document], record_bytes: int) -> list[Document]:
    """Stops at the first reading too many, so that a huge record is refused early."""
    kept: list[Document] = []
    values, planned, layouts = 0, 0, set()
    # Each item of a batch repeats the fields around it, so a small record could grow without end.
    most = min(MAX_VALUES, 1000 + 4 * record_bytes)
    for document in documents:
        kept.append(document)
        values += len(document.leaves)
        if len(kept) > MAX_READINGS or values > most:
            raise DeadLetterError(
                "record_too_large",
                f"the record holds over {MAX_READINGS} readings or {most} values",
            )
        if len(kept) > 1 and (paths := tuple(document.leaves)) not in layouts:
            layouts.add(paths)
            planned += len(paths) + _LAYOUT_COST
            if planned > 2 * MAX_FIELDS:
                raise DeadLetterError(
                    "too_many_features", "the record's readings have too many different fields"
                )
    return kept


class Flattener:
    """Names the items of an array by their index, and opens JSON that is held in a string."""

    def __init__(self, settings: PayloadSettings, has_columns: Callable[[Any], object]) -> None:
        self._has_columns = has_columns
        self._max_depth, self._max_name = settings.max_depth, settings.max_name_length

    def add(
        self, node: Any, prefix: str, depth: int, leaves: Leaves, arrays: Arrays | None = None
    ) -> None:
        """Add an object or array to `leaves`. What may hold readings goes to `arrays`, if given."""
        if depth > self._max_depth or len(leaves) + len(node) > MAX_FIELDS:
            check_depth(depth, self._max_depth)
            check_fields(len(leaves) + len(node))
        items: Iterable[tuple[str, Any]]
        if type(node) is dict:
            items = node.items()
        else:
            items = zip(map(str, range(len(node))), node, strict=True)
        for key, value in items:
            kind = type(value)
            if kind is str and '"' in value:
                value = parse_embedded(value)
                kind = type(value)
            elif kind is str and key in BODIES:
                value = parse_base64(value)
                kind = type(value)
            elif kind is Slot and value.holds is not None:
                value, kind = value.holds, dict
            if kind is dict and len(value) <= 2:
                value = unwrapped(value, prefix + key)
                kind = type(value)
            if kind is list and len(value) in DATE_ARRAY_LENGTHS:
                value = unlisted(value, prefix + key)
                kind = type(value)
            if kind is not dict and kind is not list:
                leaves[prefix + key] = value
                continue
            path = prefix + key
            check_name(path, self._max_name)
            if arrays is not None and (
                self._has_columns(value) if kind is dict else value and type(value[0]) is dict
            ):
                if len(arrays) >= MAX_ARRAYS:
                    raise DeadLetterError(
                        "too_many_features", f"a reading has over {MAX_ARRAYS} arrays of objects"
                    )
                arrays[path] = value
            else:
                self.add(value, path + ".", depth + 1, leaves, arrays)


def unwrapped(node: dict[str, Any], path: str) -> Any:
    """The value that an object stands for, or else the object.

    >>> unwrapped({"$date": {"$numberLong": "5"}}, "a"), unwrapped({"sec": 7, "nanosec": 5e8}, "a")
    ('5', 7.5)
    """
    value: Any = node
    while type(value) is dict and len(value) == 1 and not _TYPES.isdisjoint(value):
        [value] = value.values()
    if value is not node:
        return value
    if node.keys() == _OPC_UA_VARIANT:
        return node["Body"]
    if node.keys() == {"seconds"} and find_time([path]):  # Protobuf leaves out nanos of 0.
        return node["seconds"]
    for key in node:
        if key in _NANOS and _NANOS[key] in node:
            return derived(_seconds, node[key], node[_NANOS[key]])
    return node


def _seconds(whole: Any, part: Any) -> float | None:
    seconds, nanos = as_number(whole), as_number(part)
    return None if seconds is None or nanos is None else seconds + nanos / 1e9


def is_date_array(items: list[Any]) -> bool:
    """Whether a field named as a time holds Java's [year, month, day, hour, minute, ...]."""
    if len(items) in DATE_ARRAY_LENGTHS and Slot in map(type, items):
        raise ValuesNeededError
    if len(items) not in DATE_ARRAY_LENGTHS or any(type(item) is not int for item in items):
        return False
    year, month, day = map(int, items[:3])
    return 1900 < year < 3000 and 1 <= month <= 12 and 1 <= day <= 31


def unlisted(items: list[Any], path: str) -> Any:
    """An array under a time's name as text, or else the array.

    Only its name and length decide whether it is one value, as `Shapes` requires.

    >>> unlisted([2026, 1, 13, 14, 30], "ts"), unlisted([2026, 1, 13, 14, 30], "vib")
    ('2026-01-13T14:30:00.000000000', [2026, 1, 13, 14, 30])
    """
    if type(items[0]) in (dict, list) or not find_time([path]):
        return items
    if not is_date_array(items):
        return f"an array of {len(items)}"
    return "{}-{:02}-{:02}T{:02}:{:02}:{:02}.{:09}".format(*items, 0, 0)
