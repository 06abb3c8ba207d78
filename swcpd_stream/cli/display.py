"""Events, notices and dead letters as lines for people. Their text is never taken for markup."""

import msgspec
from rich.text import Text

from swcpd_stream.events import DeadLetter, Event, Feature, Notice, describe_sample
from swcpd_stream.text import printable

Item = Event | Notice | DeadLetter
ITEMS: dict[str, type[Item]] = {"change": Event, "notice": Notice, "dead_letter": DeadLetter}
INDENT = " " * 4
FOREIGN_CHARACTERS = 200


class _Typed(msgspec.Struct):
    type: str


def parse_item(value: bytes | None) -> Item | None:
    """None for a message that no worker wrote."""
    try:
        kind = ITEMS[msgspec.json.decode(value or b"", type=_Typed).type]
        item: Item = msgspec.json.decode(value or b"", type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError, KeyError):
        return None
    return item


def describe_message(value: bytes | None) -> Text:
    item = parse_item(value)
    if item is None:
        start = (value or b"").decode(errors="replace")[:FOREIGN_CHARACTERS]
        return Text(f"not an event: {printable(start)}", "dim")
    return describe_item(item)


def describe_item(item: Item) -> Text:
    if isinstance(item, Event):
        when = _moment(item.change_time) or f"reading {item.change_index:,}"
        lines = [_headline(when, ("change", "bold red"), item.device, item.summary)]
        return Text("\n").join([*lines, *map(_feature, item.features)])
    if isinstance(item, Notice):
        label = ("ended ", "green") if item.ended else ("notice", "yellow")
        return _headline(_moment(item.time), label, item.device, item.summary)
    origin = ", ".join(f"{name} {value}" for name, value in item.source.items())
    return _headline(origin, ("dead letter", "magenta"), None, f"{item.reason}: {item.message}")


def _headline(when: str, label: tuple[str, str], device: str | None, summary: str) -> Text:
    parts = [(when, "dim"), label, (device or "", "bold cyan"), (summary, "")]
    return Text("  ").join(Text(printable(text), style) for text, style in parts if text)


def _feature(feature: Feature) -> Text:
    kind = f"relation to {feature.partner}" if feature.partner else feature.kind
    unit = f" a {feature.rate_per}" if feature.rate_per else ""
    span = f"{describe_sample(feature.before)} → {describe_sample(feature.after)}{unit}"
    return Text.assemble(
        INDENT,
        (f"{feature.contribution:4.0%} ", "dim"),
        printable(feature.name),
        (printable(f"  {kind}  {span}"), "dim"),
    )


def _moment(time: str | None) -> str:
    return time[:19].replace("T", " ") + "Z" if time else ""
