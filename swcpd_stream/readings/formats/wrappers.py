"""Single values that a serialiser writes as small objects."""

from typing import Any

from swcpd_stream.readings.values import as_number

# A union in Avro's JSON, MongoDB's extended JSON, and a variant of SiteWise or Firestore.
_TYPES = frozenset(
    {"string", "int", "long", "float", "double", "boolean"}
    | {"$date", "$numberInt", "$numberLong", "$numberDouble", "$numberDecimal"}
    | {"stringValue", "integerValue", "doubleValue", "booleanValue", "timestampValue"}
)
_OPC_UA_VARIANT = frozenset({"Type", "Body"})
# A timestamp of Protobuf, Firestore, ROS or SiteWise.
_NANOS = {
    "seconds": "nanos",
    "_seconds": "_nanoseconds",
    "secs": "nsecs",
    "sec": "nanosec",
    "timeInSeconds": "offsetInNanos",
}


def unwrapped(node: dict[str, Any]) -> Any:
    """The value that an object stands for, or else the object.

    >>> unwrapped({"$date": {"$numberLong": "5"}}), unwrapped({"seconds": 7, "nanos": 5e8})
    ('5', 7.5)
    """
    value: Any = node
    while type(value) is dict and len(value) == 1 and not _TYPES.isdisjoint(value):
        [value] = value.values()
    if value is not node:
        return value
    if node.keys() == _OPC_UA_VARIANT:
        return node["Body"]
    for key in node:
        if key in _NANOS and _NANOS[key] in node:
            seconds, nanos = as_number(node[key]), as_number(node[_NANOS[key]])
            return None if seconds is None or nanos is None else seconds + nanos / 1e9
    return node
