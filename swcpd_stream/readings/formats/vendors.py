"""Where particular products put things, under names too plain to be trusted elsewhere."""

from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Any

from swcpd_stream.readings.settings import PayloadSettings

# The fields that mark a product's records, and the settings that they call for.
_PRODUCTS: dict[tuple[str, ...], dict[str, str]] = {
    # Kepware
    ("id", "v", "q", "t"): {"tag_name": "id", "time": "t"},
    # EdgeX: a reading, and the event around it
    ("resourceName", "origin", "value"): {"tag_name": "resourceName", "time": "origin"},
    ("apiVersion", "deviceName", "origin"): {"time": "origin"},
    # Home Assistant: a state, and the event of its change
    ("entity_id", "state", "last_updated"): {"time": "last_updated"},
    ("data.entity_id", "data.new_state.last_updated"): {"time": "data.new_state.last_updated"},
    # OPC Publisher
    ("NodeId", "Value.Value"): {
        "device": "ApplicationUri",
        "tag_name": "NodeId",
        "tag_value": "Value.Value",
    },
    # AWS IoT SiteWise
    ("payload.assetId", "payload.propertyId"): {"tag_name": "payload.propertyId"},
}


def with_product_settings(settings: PayloadSettings, paths: Container[str]) -> PayloadSettings:
    """The settings, with those left open filled in if the paths are a known product's."""
    for marks, usual in _PRODUCTS.items():
        if all(mark in paths for mark in marks):
            filled: dict[str, Any] = {
                key: path
                for key, path in usual.items()
                if path in paths and getattr(settings, key) is None
            }
            return replace(settings, **filled)
    return settings


@dataclass(frozen=True)
class Uplink:
    """Where a LoRaWAN network server puts things. The first field present counts."""

    marks: tuple[str, ...]
    devices: tuple[str, ...]
    times: tuple[str, ...]
    payloads: tuple[str, ...]


UPLINKS = (
    Uplink(  # The Things Stack
        ("end_device_ids.device_id",),
        ("end_device_ids.device_id",),
        ("uplink_message.received_at", "received_at"),
        ("uplink_message.decoded_payload.", "uplink_message.normalized_payload."),
    ),
    Uplink(  # ChirpStack 4
        ("deviceInfo.devEui",),
        ("deviceInfo.deviceName", "deviceInfo.devEui"),
        ("time", "rxInfo.0.gwTime", "rxInfo.0.nsTime"),
        ("object.",),
    ),
    Uplink(  # ChirpStack 3
        ("devEUI", "applicationID", "fCnt"),
        ("deviceName", "devEUI"),
        ("publishedAt", "rxInfo.0.time"),
        ("object.", "objectJSON."),
    ),
    Uplink(  # The Things Network 2
        ("dev_id", "hardware_serial", "counter"),
        ("dev_id",),
        ("metadata.time",),
        ("payload_fields.",),
    ),
    Uplink(  # Helium Console
        ("dev_eui", "fcnt", "reported_at"),
        ("name", "dev_eui"),
        ("reported_at",),
        ("decoded.payload.",),
    ),
    Uplink(  # ThingPark
        ("DevEUI_uplink.DevEUI",),
        ("DevEUI_uplink.DevEUI",),
        ("DevEUI_uplink.Time",),
        ("DevEUI_uplink.payload.",),
    ),
)
