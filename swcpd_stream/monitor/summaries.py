"""What a device's peers are told of it: its mean in each step, and the marks that it is given."""

from msgspec import Struct
from msgspec.structs import replace

from swcpd_stream.detection.batched import Array
from swcpd_stream.events import Mark, Receipt, Source


class Terms(Struct, frozen=True):
    """What the settings of some devices ask. The lists have an entry for each feature."""

    features: tuple[str, ...]
    sides: list[int]  # 1 or -1 if only that side matters, else 0.
    min_effects: list[float]
    sensitivity: float
    accept_after: int | None = None  # Microseconds.


class Summaries(Struct, frozen=True, kw_only=True, tag="summaries"):
    """Of devices with the same features and settings. A step is known by its number since 1970."""

    source: Source | None  # Their partition.
    length: int  # Of a step, in microseconds.
    terms: Terms
    # For each summary:
    cohorts: list[str]
    devices: list[str]
    labels: list[dict[str, str]]
    steps: Array
    last_index: Array
    values: Array  # (summaries, features)
    is_rate: Array

    def take(self, chosen: Array) -> "Summaries":
        places = chosen.tolist()
        return replace(
            self,
            **{name: [getattr(self, name)[at] for at in places] for name in _LISTS},
            **{name: getattr(self, name)[chosen] for name in _ARRAYS},
        )


class Word(Struct, frozen=True, tag="word"):
    """A mark as it reached one device, or that the device has left its cohort."""

    source: Source | None
    step: int
    cohort: str
    device: str
    mark: Mark | None  # None: it has left.
    receipt: Receipt | None = None  # If the device's own detector had nothing to act on.


_LISTS, _ARRAYS = ("cohorts", "devices", "labels"), ("steps", "last_index", "values", "is_rate")
