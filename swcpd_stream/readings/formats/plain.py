"""Plain JSON, which is also the text of several other formats.

That of a few products is first rearranged, so that the usual rules can read it.
"""

from typing import Any

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.documents import Slot, Tree, ValuesNeededError, derived
from swcpd_stream.readings.formats.base import Format, Unread
from swcpd_stream.readings.formats.connect import Connect, open_connect
from swcpd_stream.readings.formats.influx import flux_roles
from swcpd_stream.readings.formats.opcua import OpcUa, open_opcua
from swcpd_stream.readings.jsontext import parse_embedded, parse_json
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.roles import Paths, Roles

Object = dict[str, Any]


class Json(Format):
    name = "json"
    title = "JSON"

    def claims(self, unread: Unread) -> list[int]:
        return unread.rows()

    def decode(self, value: bytes, records: Records, row: int) -> Tree:
        if not value:
            raise DeadLetterError("unreadable", "the record is empty")
        return Tree(self.name, parse_json(value))

    @classmethod
    def roles(cls, paths: Paths) -> Roles | None:
        return flux_roles(paths)


def open_envelopes(value: Any, settings: PayloadSettings) -> Tree:
    """A record's JSON as an object, or an array of them, in which its readings are to be found."""
    # With schemas switched off, Connect's records have no envelope.
    tree = Tree(Connect.name if settings.format == Connect.name else Json.name, value)
    if settings.allows(Connect.name):
        tree = open_connect(tree, settings.max_depth)
    if type(tree.value) is not dict:
        tree = tree._replace(value=_as_objects(tree.value, settings))
    rearranged = settings.allows(Json.name) and (
        _home_assistant(tree.value) or _sitewise(tree.value)
    )
    if rearranged:
        return tree._replace(value=rearranged)
    return open_opcua(tree) if settings.allows(OpcUa.name) else tree


def _as_objects(value: Any, settings: PayloadSettings) -> Any:
    if type(value) is Slot:
        raise ValuesNeededError
    if type(value) is str:
        value = parse_embedded(value)
    if type(value) is list and value and all(type(item) is list for item in value):
        value = _run_together(value)
    if type(value) is dict or (type(value) is list and value and type(value[0]) is dict):
        return value
    # A stray number is more often damage than a reading, so it counts only when asked for.
    if settings.format == "auto" or value is None:
        raise DeadLetterError(
            "unreadable", 'the record is no JSON object; format = "json" reads bare numbers'
        )
    return {"value": value}


def _run_together(arrays: list[list[Any]]) -> list[Any]:
    """Several arrays of readings as one. Arrays of numbers stay as they are."""
    items = [item for array in arrays for item in array]
    return items if items and type(items[0]) is dict else arrays


def _objects(node: Any) -> list[Object]:
    """The items, if it is an array of nothing but objects."""
    return node if type(node) is list and set(map(type, node)) <= {dict} else []


def _home_assistant(node: Any) -> list[Object]:
    """A minimal history, in which only an entity's first state names it, or the socket's form."""
    if type(node) is dict:
        history = node.get("result", node)
        first = next(iter(history.values()), None) if type(history) is dict else None
        if not (_objects(first) and first[0].keys() >= {"s", "lu"}):  # type: ignore[index]
            return []
        return [
            {"entity_id": entity, "state": state["s"], "last_updated": state["lu"]}
            for entity, states in history.items()
            for state in _objects(states)
            if state.keys() >= {"s", "lu"}
        ]
    if not (node[0].keys() >= {"entity_id", "state", "last_changed"} and _objects(node)):
        return []
    states: list[Object] = []
    for state in node:
        if "entity_id" not in state and "last_changed" in state:
            known = {"entity_id": states[-1].get("entity_id")}
            state = known | {"last_updated": state["last_changed"]} | state
        states.append(state)
    return states


def _sitewise(node: Any) -> list[Object]:
    """Entries of AWS IoT SiteWise. An alias is a path that ends in the property's name."""
    entries = node.get("entries", [node]) if type(node) is dict else node
    if not (_objects(entries) and "propertyValues" in entries[0]):
        return []
    tags = []
    for entry in entries:
        named = {key: entry[key] for key in ("assetId", "propertyAlias") if key in entry}
        if "propertyAlias" in entry:
            named["tag"] = derived(_last_level, entry["propertyAlias"])
            if "assetId" not in entry:
                named["device"] = derived(_upper_levels, entry["propertyAlias"])
        else:
            named["tag"] = entry.get("propertyId")
        tags += [named | value for value in _objects(entry.get("propertyValues"))]
    return tags


def _last_level(alias: Any) -> str | None:
    return alias.rpartition("/")[2] if type(alias) is str else None


def _upper_levels(alias: Any) -> str | None:
    return alias.rpartition("/")[0] if type(alias) is str else None
