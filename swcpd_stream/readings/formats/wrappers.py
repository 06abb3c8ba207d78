"""Single values that a serialiser writes as small objects or arrays."""

from typing import Any

from swcpd_stream.readings.fields import find_time
from swcpd_stream.readings.values import as_number

# A union in Avro's JSON, MongoDB's extended JSON, and a variant of SiteWise or Firestore.
_TYPES = frozenset(
    {"string", "int", "long", "float", "double", "boolean"}
    | {"$date", "$numberInt", "$numberLong", "$numberDouble", "$numberDecimal"}
    | {"stringValue", "integerValue", "doubleValue", "booleanValue", "timestampValue"}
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
            seconds, nanos = as_number(node[key]), as_number(node[_NANOS[key]])
            return None if seconds is None or nanos is None else seconds + nanos / 1e9
    return node


def is_date_array(items: list[Any]) -> bool:
    """Whether a field named as a time holds Java's [year, month, day, hour, minute, ...]."""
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
