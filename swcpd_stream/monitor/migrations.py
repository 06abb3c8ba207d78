"""Open the snapshots of every format that a release has written.

Format 1 does not describe itself: its arrays are the columns listed here, end to end. These lists
and their numbers are frozen. They say what was written, and never follow the detectors.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec
import numpy as np

from swcpd_stream.detection.counters import PERIOD, RISES
from swcpd_stream.detection.incidents import slots
from swcpd_stream.detection.methods import traits
from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.monitor import snapshot
from swcpd_stream.monitor.clock import Clock
from swcpd_stream.monitor.snapshot import Arrays, Header, Section, StoredColumn, hash_settings
from swcpd_stream.settings.model import Profile

Columns = tuple[StoredColumn, ...]

CLOCK_SIZE_2 = 8  # Format 1 had a shorter clock alone, and format 2 one number after it.


class Opened(NamedTuple):
    """One snapshot. Its arrays have the meaning of its own version until they are migrated."""

    version: int
    features: tuple[str, ...]
    sections: tuple[Section, ...]
    objects: dict[str, Any]  # As MessagePack, until the stages that know their types decode them.
    arrays: memoryview


class SettingsChangedError(Exception):
    """Start this device afresh: without its settings, a snapshot of format 1 cannot be read."""


def open_snapshot(value: bytes, profile: Profile) -> Opened:
    version, head, arrays = snapshot.unwrap(value)
    if version == 1:
        old = snapshot.unpack_object(head, _Header1)
        kept = {"pending": old.held, "joining": old.joining}
        objects = {name: raw for name, raw in kept.items() if bytes(raw) not in NOTHING_1}
        features = old.features
        sections = _sections_1(_Settings1.of(profile), old.settings_hash, len(features))
    else:
        header = snapshot.unpack_object(head, Header)
        features, objects = header.features, header.objects
        sections = snapshot.read_description(header.description)
    if len(arrays) != snapshot.record_type(sections).itemsize:
        raise snapshot.CorruptSnapshotError("it has the wrong size")
    return Opened(version, features, sections, objects, arrays)


def read_clock(numbers: list[int]) -> tuple[Clock, int, int]:
    """A checkpoint's clock, the last offset whose refusals are stored, and its `named_from`."""
    if len(numbers) > CLOCK_SIZE_2 + 1:
        return Clock(*numbers[:-2]), numbers[-2], numbers[-1]
    until = [*numbers[CLOCK_SIZE_2:], -1][0]
    return Clock(*numbers[:CLOCK_SIZE_2]), until, until + 1


def migrate(version: int, sections: dict[str, Arrays]) -> None:
    """Give stored columns the names and the meaning of the newest format, in place."""
    for step in range(version, snapshot.FORMAT_VERSION):
        MIGRATIONS[step](sections)


def _from_1_to_2(sections: dict[str, Arrays]) -> None:
    for name, columns in sections.items():
        for old, new in RENAMED_IN_2.get(name, {}).items():
            if old in columns:
                columns[new] = columns.pop(old)


def _from_2_to_3(sections: dict[str, Arrays]) -> None:
    _gather_counters(sections)
    if "edge" in sections.get("incidents", {}):
        _split_views(sections["incidents"])
        _move_to_slot(sections["incidents"])
        _name_weekdays(sections["incidents"])
    if "latched" in sections.get("changes", {}):  # The paper's method no longer keeps its gaps.
        del sections["changes"]["missing"]


def _split_views(columns: Arrays) -> None:
    """The envelopes of three views shared their columns."""
    for part in ("age", "centre", "sway", "margin", "usual", "edge", "excursion"):
        shared = columns.pop(part)
        for number, view in enumerate(("range", "profile", "relation")):
            columns[f"{view}_{part}"] = shared[..., number, :]


def _name_weekdays(columns: Arrays) -> None:
    """Monday to Friday had the first mean of each hour, and the weekend had the second."""
    first, second = np.split(~np.isnan(columns["profile"]), 2, axis=1)
    columns["kinds"] = (first * 0b01_01_01_01_01 + second * (0b10_10 << 10)).astype("<u2")
    del columns["profile_from"]


def _move_to_slot(old: Arrays) -> None:
    """A device had one incident at most. An open one is drawn from here on, and at its worst."""
    (count, width), blocks = old["member"].shape, old["blocks"]
    start, last, blame = old["start_block"], old["last_outside"], old["blame"] * old["member"]
    value, low, _ = old["worst"].swapaxes(0, 1)
    rank = np.argsort(np.argsort(-blame, axis=1, kind="stable"), axis=1)
    stretch = 2 ** np.ceil(np.log2(np.maximum((blocks - start) / 20, 1))).astype("<i8")
    began, step = old["start"][:, 1:], (4 * stretch * old["period"]).astype("<i8")[:, None]
    after = old["index_offset"] + 4 * last + 5, old["time"][np.arange(count), (last + 1) % 32]
    moved = {
        name: old[name] for name in ("updates", "score", "start", "detected", "member", "blame")
    }
    moved |= {
        "phase": old["open"],
        "start_block": start,
        "last_outside": last,
        "end": np.column_stack(after),
        "held": old["member"],
        "view": np.where(old["member"], old["worst_view"].astype("i1"), -1),
        "told": blame,
        "worst": old["worst"],
        "worst_block": start[:, None],
        "calm": (blocks - 1 - last)[:, None],
        "side": value < low,
        "peak": np.stack([value >= low, value < low], axis=1) * blame[:, None] / 2,
        "level_clock": slots.clock(old["start"]),
        "lane": np.where(old["member"] & (rank < 3), rank, -1),
        "stretch": stretch,
        "point_times": np.where(began == NO_TIME, NO_TIME, began + step * np.arange(-6, 20)),
    }
    for name, column in slots.columns(width).items():
        old[name] = np.full((count, *column.shape), column.fill, column.dtype)
        if (values := moved.get(name.removeprefix(slots.PREFIX))) is not None:
            old[name][old["open"], 0] = values[old["open"]]
    bits = (old["outside"] << np.arange(32, dtype="<u4")).sum(axis=1, dtype="<u4")
    old["unlearnt"] = bits[:, None].repeat(width, axis=1)
    old["habit"] = (old["ended_in"] == blocks[:, None] // 32) & (old["recurrences"] >= 3)
    gone = "open", "outside", "accepted_in", "worst_view", "trail", "trail_time", "trail_minute"
    for name in (*gone, *moved):
        old.pop(name, None)


def _gather_counters(sections: dict[str, Arrays]) -> None:
    """Each detector had its own evidence. What either took for a counter stays one."""
    changes, incidents = sections.get("changes", {}), sections.get("incidents", {})
    rates: Arrays = {}
    if "rises" in changes:
        evidence = changes.pop("rises")
        changes["counter"] = evidence >= RISES[1]
        rates = {
            "seen": changes["seen"],
            "last_value": changes["last_value"],
            "level": changes["last_value"],
            "first_rise": np.zeros(evidence.shape, "<i4"),
            "last_rise": (changes["last_move"] // PERIOD + 1).astype("<i4"),
            **({"highest": changes.pop("highest")} if "highest" in changes else {}),
        }
    elif "rises" in incidents:
        evidence = incidents["rises"].astype("<i8")
    else:
        return
    if "kind" in incidents:
        counter = incidents["counter"] = incidents.pop("kind") == 1
        evidence = np.where(counter, np.maximum(evidence, incidents["rises"]), evidence)
        del incidents["rises"]
    sections["rates"] = rates | {
        "evidence": evidence,
        "setbacks": (2 * (evidence < 0)).astype("u1"),
        "belief": np.digitize(evidence, RISES).astype("i1"),
    }


# By section: the name in format 1, and the name since.
RENAMED_IN_2: dict[str, dict[str, str]] = {
    "device": {
        "heard_time": "last_seen_time",
        "heard": "last_seen",
        "heard_claimed": "last_seen_age",
        "stride": "last_interval",
        "fingerprints": "value_hashes",
    },
    "changes": {
        "moving_steps": "moving_hops",
        "learnt": "updates",
        "learnt_lively": "varying_updates",
        "learnt_device": "device_updates",
        "usual_features": "feature_baselines",
        "usual_slices": "slice_baselines",
        "usual_span": "span_baseline",
        "usual_pairs": "relation_baselines",
        "usual_scatter": "scatter_baseline",
        "silent_until": "holdoff_until",
        "course": "last_direction",
        "anchor": "reference",
        "anchor_from": "reference_from",
        "anchor_is_rate": "reference_is_rate",
    },
}
MIGRATIONS: dict[int, Callable[[dict[str, Arrays]], None]] = {1: _from_1_to_2, 2: _from_2_to_3}


# Format 1

DEVICE_1: Columns = (
    ("offset", "<i8", ()),
    ("heard_time", "<i8", ()),
    ("heard", "<i8", ()),
    ("heard_claimed", "<i8", ()),
    ("silent_at", "<i8", ()),
    ("gap_count", "<i8", ()),
    ("gap_seconds", "<i8", ()),
    ("gap_squares", "<i8", ()),
    ("newest", "<i8", ()),
    ("stride", "<i8", ()),
    ("late_run", "<i8", ()),
    ("trouble", "<i8", ()),
    ("trouble_left", "<i8", ()),
    ("tie_time", "<i8", ()),
    ("tie_rank", "<i8", ()),
    ("fingerprints", "<u4", (64,)),
    ("only_fields", "<i8", ()),
    ("conditions", "<i8", ()),
    ("readings", "<i8", ()),
)
NOTHING_1 = (b"\x90", b"\xc0")  # An empty list, and nil.
DEFAULT_PROJECTIONS_1 = {"calibrated": 8, "paper": 500}


def calibrated_1(width: int, window: int, projections: int) -> Columns:
    history = window + window // 8
    pairs = math.comb(width, 2) if width <= 64 else width // 16 * 120 + math.comb(width % 16, 2)
    return (
        ("seen", "<i8", ()),
        ("times", "<i8", (history,)),
        ("values", "<f8", (history, width)),
        ("last_value", "<f8", (width,)),
        ("last_move", "<i8", (width,)),
        ("resolution", "<i4", (width,)),
        ("moving_steps", "|u1", (width,)),
        ("lone_moves", "|u1", (width,)),
        ("rises", "<i8", (width,)),
        ("first_present", "<i8", (width,)),
        ("last_present", "<i8", (width,)),
        ("present", "<i8", (width,)),
        ("last_frozen", "<i8", (width,)),
        ("missing", "|b1", (width,)),
        ("stuck", "|b1", (width,)),
        ("learnt", "|u1", (width,)),
        ("learnt_lively", "|u1", (width,)),
        ("learnt_device", "|u1", ()),
        ("peak_depth", "<i4", (width,)),
        ("usual_features", "<f8", (2, 8, width)),
        ("usual_slices", "<f8", (2, projections if width > 1 else 0)),
        ("usual_span", "<f8", (2, 1)),
        ("usual_pairs", "<f8", (2, pairs)),
        ("usual_scatter", "<f8", (2, 1)),
        ("near_miss", "|b1", ()),
        ("silent_until", "<i8", ()),
        ("unsettled_until", "<i8", ()),
        ("course", "|i1", (width,)),
        ("last_shift", "<f8", (2, width)),
        ("last_shift_at", "<i8", (width,)),
        ("repeats", "|u1", (width,)),
        ("anchor", "<f8", (2, width)),
        ("anchor_from", "<i8", (width,)),
        ("anchor_is_rate", "|b1", (width,)),
    )


def paper_1(width: int, window: int, lookback: int) -> Columns:
    return (
        ("count", "<i8", ()),
        ("times", "<i8", (window,)),
        ("values", "<f8", (window, width)),
        ("missing", "|b1", (window, width)),
        ("fits", "<f8", (2, lookback)),
        ("latched", "|b1", ()),
    )


def buckets_1(width: int) -> Columns:
    """Only with `interval`."""
    return (
        ("open", "|b1", ()),
        ("start", "<i8", ()),
        ("sums", "<f8", (width,)),
        ("counts", "<f8", (width,)),
    )


class _Header1(msgspec.Struct, array_like=True):
    settings_hash: str
    features: tuple[str, ...]
    held: msgspec.Raw
    joining: msgspec.Raw


class _Settings1(NamedTuple):
    """What format 1 hashed, in this order."""

    method: str
    window: int
    projections: int
    order: float
    seed: int
    lookback: int | None
    interval: float | None
    when: tuple[tuple[str, str, float | str], ...]

    @classmethod
    def of(cls, profile: Profile) -> "_Settings1":
        detector = profile.detector
        return cls(
            detector.method,
            detector.window,
            detector.projections or traits(detector.method).default_projections,
            float(detector.order),
            detector.seed,
            (detector.lookback or detector.window) if detector.method == "paper" else None,
            profile.interval.total_seconds() if profile.interval else None,
            tuple((one.path, one.operator, one.value) for one in profile.when),
        )

    def hashes(self) -> set[str]:
        """Format 1 hashed a default as None, unless the user had spelt it out."""
        is_default = self.projections == DEFAULT_PROJECTIONS_1.get(self.method)
        return {
            hash_settings(*self[:2], projections, *self[3:5], lookback, *self[6:])
            for projections in (self.projections, None if is_default else self.projections)
            for lookback in (self.lookback, None if self.lookback == self.window else self.lookback)
        }


@lru_cache(maxsize=64)
def _sections_1(settings: _Settings1, settings_hash: str, width: int) -> tuple[Section, ...]:
    if settings_hash not in settings.hashes():
        raise SettingsChangedError
    sections = {"device": DEVICE_1}
    if width and settings.lookback:
        sections["changes"] = paper_1(width, settings.window, settings.lookback)
    elif width:
        sections["changes"] = calibrated_1(width, settings.window, settings.projections)
    if width and settings.interval:
        sections["buckets"] = buckets_1(width)
    return tuple(Section(name, None, columns) for name, columns in sections.items())
