"""Plain JSON, which is also the text of several other formats.

That of a few products is first rearranged, so that the usual rules can read it.
"""

from typing import Any

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import Record
from swcpd_stream.readings.documents import Slot, Tree, ValuesNeededError, derived
from swcpd_stream.readings.formats.base import Format
from swcpd_stream.readings.formats.influx import flux_roles
from swcpd_stream.readings.jsontext import parse_embedded, parse_json
from swcpd_stream.readings.roles import Paths, Roles

Object = dict[str, Any]


class Json(Format):
    name, in_json = "json", True
    title = "JSON"

    def recognise(self, record: Record) -> bool:
        return True

    def decode(self, record: Record) -> Tree:
        return Tree(self.name, parse_json(record.value))

    def open(self, tree: Tree, record: Record) -> Tree:
        tree = self._as_objects(tree)
        if not self.settings.allows(self.name):
            return tree
        readings = _home_assistant(tree.value) or _sitewise(tree.value)
        return tree._replace(value=readings) if readings else tree

    @classmethod
    def roles(cls, paths: Paths) -> Roles | None:
        return flux_roles(paths)

    def _as_objects(self, tree: Tree) -> Tree:
        """The record as an object, or as an array of them."""
        value = tree.value
        if type(value) is dict or tree.syntax not in ("json", "connect"):
            return tree
        if type(value) is Slot:
            raise ValuesNeededError
        if type(value) is str:
            value = parse_embedded(value)
        if type(value) is list and value and all(type(item) is list for item in value):
            value = _run_together(value)
        if type(value) is dict or (type(value) is list and value and type(value[0]) is dict):
            return tree._replace(value=value)
        # A stray number is more often damage than a reading, so it counts only when asked for.
        if self.settings.format == "auto" or value is None:
            raise DeadLetterError(
                "unreadable", 'the record is no JSON object; format = "json" reads bare numbers'
            )
        return tree._replace(value={"value": value})


def _run_together(arrays: list[list[Any]]) -> list[Any]:
    """Several arrays of readings as one. Arrays of numbers stay as they are."""
    items = [item for array in arrays for item in array]
    return items if items and type(items[0]) is dict else arrays


def _objects(node: Any) -> list[Object]:
    """The items, if it is an array of nothing but objects."""
    return node if type(node) is list and all(type(item) is dict for item in node) else []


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
    if not (_objects(node) and node[0].keys() >= {"entity_id", "state", "last_changed"}):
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
