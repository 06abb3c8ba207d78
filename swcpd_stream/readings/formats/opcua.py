"""OPC UA PubSub in JSON (Part 14), as OPC Publisher and many controllers send it."""

from typing import Any

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import NO_READING
from swcpd_stream.readings.documents import Tree, derived
from swcpd_stream.readings.formats.base import Format
from swcpd_stream.readings.roles import Paths, Roles

_FRAMES = (None, "ua-keyframe", "ua-deltaframe")  # Events, metadata and keep-alives are none.
_WRITERS = ("DataSetWriterName", "DataSetWriterId")
_STAMPS = ("SourceTimestamp", "ServerTimestamp")
_HEADER = ("Timestamp", "Status", *_WRITERS)


class OpcUa(Format):
    """Each data set message is a reading, of the device that its publisher and writer name."""

    name = "opcua"
    title = "OPC UA PubSub"

    @classmethod
    def roles(cls, paths: Paths) -> Roles | None:
        if "NodeId" in paths.all and paths.under("Value.Status") and not paths.under("Value.Value"):
            return Roles(cls.name, {}, problem=(NO_READING, "the sample has only a status"))
        if paths.syntax != cls.name:
            return None
        settings, inside = paths.settings, ["Payload."]
        named = paths.chosen(settings.device, lambda: None, inside)
        usual = () if settings.device else (paths.first(["PublisherId"]), paths.first(_WRITERS))
        time = paths.chosen(settings.time, lambda: paths.first(["Timestamp"]), inside)
        values = {
            path: name.removesuffix(".Value").replace(".Value.", ".")
            for path, name in paths.under("Payload.", named, time).items()
        }
        return Roles(cls.name, values, tuple(filter(None, (named, *usual))), time)


def open_opcua(tree: Tree) -> Tree:
    outer = tree.value
    if type(outer) is dict and "enqueuedTime" in outer:  # As Azure's tools show a message.
        outer = outer.get("body", outer)
    messages = outer if type(outer) is list else [outer]
    if not messages or not all(map(_is_message, messages)):
        return tree
    readings = [
        _reading(frame, message)
        for message in messages
        for frame in _frames(message)
        if frame.get("MessageType") in _FRAMES and type(frame.get("Payload")) is dict
    ]
    if not readings:
        raise DeadLetterError(NO_READING, "the OPC UA message holds no data")
    return Tree(OpcUa.name, readings)


def _is_message(node: Any) -> bool:
    """A network message, or a data set message without one around it."""
    if type(node) is not dict:
        return False
    if type(kind := node.get("MessageType")) is str:
        return kind.startswith("ua-")
    return "Payload" in node and not node.keys().isdisjoint(_WRITERS)


def _frames(message: dict[str, Any]) -> list[dict[str, Any]]:
    frames = message.get("Messages", message)
    return [one for one in (frames if type(frames) is list else [frames]) if type(one) is dict]


def _reading(frame: dict[str, Any], message: dict[str, Any]) -> dict[str, Any]:
    reading = {key: frame[key] for key in _HEADER if key in frame}
    if "Status" in reading:
        reading["StatusCode"] = reading.pop("Status")
    if "PublisherId" in message:
        reading["PublisherId"] = message["PublisherId"]
    fields = [field for _, field in sorted(frame["Payload"].items()) if type(field) is dict]
    stamps = [field[key] for field in fields for key in _STAMPS if key in field]
    if stamps and "Timestamp" not in reading:  # A key frame repeats values that are long past.
        reading["Timestamp"] = derived(_latest, *stamps)
    return reading | {"Payload": {name: _value(one) for name, one in frame["Payload"].items()}}


def _latest(*stamps: Any) -> str | None:
    return max((stamp for stamp in stamps if type(stamp) is str), default=None)


def _value(field: Any) -> Any:
    """Of a data value, only the value and its status. A bad one may lack the value."""
    if type(field) is not dict or field.keys().isdisjoint({"Value", "StatusCode", *_STAMPS}):
        return field
    kept = {"Value": "Value", "Status": "StatusCode", "StatusCode": "StatusCode"}
    return {kept[key]: field[key] for key in kept if key in field} if "Value" in field else {}
