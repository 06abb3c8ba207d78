"""LoRaWAN uplinks, of which only the payload that the network server decoded gives features."""

from collections.abc import Iterable
from dataclasses import dataclass

from swcpd_stream.readings.batch import NO_READING
from swcpd_stream.readings.formats.base import Format
from swcpd_stream.readings.roles import Paths, Roles


@dataclass(frozen=True)
class Uplink:
    """Where a LoRaWAN network server puts things. The first field present counts."""

    marks: tuple[str, ...]  # The first is the device: its EUI, where names need not be unique.
    times: tuple[str, ...]
    payloads: tuple[str, ...]
    others: tuple[str, ...] = ()  # How the paths begin that mark its other events, such as a join.


# Status, acknowledgements, log, location and integration. A join has little but an address.
_CHIRPSTACK_EVENTS = (
    *("margin", "batteryLevel", "externalPowerSource", "queueItemId", "acknowledged", "downlinkId"),
    *("gatewayID", "level", "description", "error", "location.", "integrationName", "devAddr"),
)
_UNDECODED = ("data", "fPort")
_OTHER_EVENT = NO_READING, "the network server's event is no uplink"
_NO_CODEC = "no_features", "no decoded payload; give the device a payload formatter or codec"

UPLINKS = (
    Uplink(  # The Things Stack
        ("end_device_ids.device_id",),
        ("uplink_message.received_at", "received_at"),
        ("uplink_message.decoded_payload.", "uplink_message.normalized_payload."),
        others=("join_accept.", "downlink_", "location_solved.", "service_data."),
    ),
    Uplink(  # ChirpStack 4
        ("deviceInfo.devEui",),
        ("time", "rxInfo.0.gwTime", "rxInfo.0.nsTime"),
        ("object.",),
        _CHIRPSTACK_EVENTS,
    ),
    Uplink(  # ChirpStack 3
        ("devEUI", "applicationID", "fCnt"),
        ("publishedAt", "rxInfo.0.time"),
        ("object.", "objectJSON."),
        _CHIRPSTACK_EVENTS,
    ),
    Uplink(  # The Things Network 2
        ("dev_id", "hardware_serial", "counter"),
        ("metadata.time",),
        ("payload_fields.",),
    ),
    Uplink(  # Helium Console
        ("dev_eui", "fcnt", "reported_at"),
        ("reported_at",),
        ("decoded.payload.",),
    ),
    Uplink(  # ThingPark
        ("DevEUI_uplink.DevEUI",),
        ("DevEUI_uplink.Time",),
        ("DevEUI_uplink.payload.",),
    ),
)

_MARKS = tuple(uplink.marks[0] for uplink in UPLINKS)


class LoRaWAN(Format):
    name = "lorawan"
    title = "LoRaWAN uplinks"

    @classmethod
    def roles(cls, paths: Paths) -> Roles | None:
        if not any(path.endswith(_MARKS) for path in paths.all):
            return None
        for uplink in UPLINKS:
            for wrapper in ("", "payload.", "result.", "data."):
                if all(wrapper + mark in paths.all for mark in uplink.marks):
                    return _uplink_roles(paths, uplink, wrapper)
        if paths.all.keys() >= {"devEUI", "applicationID"}:
            # ChirpStack 3 counts frames in uplinks only.
            events = ("margin", "location.latitude", "error", "devAddr")
            if paths.first(events) and not paths.first(_UNDECODED):
                return Roles(cls.name, {}, problem=_OTHER_EVENT)
        return None


def _uplink_roles(paths: Paths, uplink: Uplink, wrapper: str) -> Roles:
    def first(candidates: Iterable[str]) -> str | None:
        return paths.first(wrapper + path for path in candidates)

    inside = [wrapper + prefix for prefix in uplink.payloads]
    device = paths.chosen(paths.settings.device, lambda: wrapper + uplink.marks[0], inside)
    time = paths.chosen(paths.settings.time, lambda: first(uplink.times), inside)
    values = next(filter(None, (paths.under(prefix, device, time) for prefix in inside)), {})
    others = tuple(wrapper + mark for mark in uplink.others)
    if not values and not first(_UNDECODED) and any(path.startswith(others) for path in paths.all):
        return Roles(LoRaWAN.name, {}, problem=_OTHER_EVENT)
    problem = None if values else _NO_CODEC
    return Roles(LoRaWAN.name, values, (device,) if device else (), time, problem=problem)
