"""Fields that flag a value as bad, in the spellings of OPC, historians and gateways.

A flagged value is missing, whatever number it holds. An uncertain one is kept. The further a field
stands from one value, the more clearly it must speak, for `quality` may as well be a measurement.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.readings.fields import find_named, is_value_name, squashed
from swcpd_stream.readings.numbers import number_from_text
from swcpd_stream.readings.payload_settings import PayloadSettings


class Scale(IntEnum):
    """What counts as bad. Each takes in those before it."""

    STATUS = 1  # Words such as BadSensorFailure, and the 32-bit codes of OPC UA and Ignition.
    WORDS = 2  # Words such as "error", which elsewhere may speak of the machine.
    FLAG = 3  # False.
    BIT = 4  # 0.
    OPC_DA = 5  # The small numbers of classic OPC and Ignition.


class Quality(NamedTuple):
    path: str
    scale: Scale
    covers: tuple[str, ...]  # The paths of the values that it speaks for.

    @property
    def may_be_measured(self) -> bool:
        """Whether its numbers may as well be a feature, as those of `status` or `q` are."""
        if self.scale <= Scale.WORDS:
            return "statuscode" not in squashed(self.path)
        return self.scale is Scale.FLAG and squashed(self.path).endswith("q")


_SCALES = {
    **dict.fromkeys(("status", "statuscode", "opcstatus"), Scale.STATUS),
    **dict.fromkeys(("q", "qc", "qual", "quality", "qualitycode", "qualitystring"), Scale.OPC_DA),
    **dict.fromkeys(("opcquality", "dataquality", "tagquality", "dataintegrity"), Scale.OPC_DA),
    **dict.fromkeys(("valid", "isvalid", "isgood"), Scale.BIT),
    **dict.fromkeys(("validity", "good", "success"), Scale.FLAG),
}
_MAY_FLAG = re.compile(r"q|status|valid|good|success|integrity", re.IGNORECASE).search
_PARTS = frozenset({"code", "symbol", "name", "level", "value", "validity"})  # Of a status object.
_SUFFIX = re.compile(r"(.+?)[ _.:-]?(quality|status[ _]?code|status|valid|(?<=[ _.])qc?)", re.I)
_MEASURED_QUALITY = re.compile(r"(?:air|water|link|signal|power|wifi|product)\Z", re.IGNORECASE)
_FOR_ALL = frozenset({"quality", "opcquality", "dataquality", "statuscode", "valid", "isvalid"})

_BAD_STATUS = re.compile(
    r"(?:opc|status|quality)*(?:bad|invalid|stale|notconnected|disconnected|outofservice)"
    r"|(?:comm|comms|communication|sensor|device|read|config)(?:fail|error|fault|lost)"
)
_BAD_WORD = re.compile(r"error|fail|fault|offline|timeout|nodata|notgood|unreliable|nok\Z")
# Classic OPC's with their two limit bits, then Ignition 7's and Ignition 8's subcodes.
_BAD_NUMBERS = frozenset({0, *range(4, 36), *range(300, 448), *range(500, 1024)})
_HEX_CODE = re.compile(r"\b0x([0-9a-f]{1,8})\b", re.IGNORECASE)  # As in Telegraf's sentences.


def find_qualities(
    paths: Collection[str], values: Mapping[str, str], settings: PayloadSettings
) -> tuple[Quality, ...]:
    """`values` are the paths that hold values, with their names. A tag's own has none.

    >>> paths = {path: path for path in ("rpm", "temp.value", "temp.quality")}
    >>> find_qualities(paths, paths, PayloadSettings())[0].covers
    ('temp.value',)
    """
    if settings.quality:
        named = find_named(paths, settings.quality)
        covers = tuple(path for path in values if path != named)
        return (Quality(named, Scale.OPC_DA, covers),) if named else ()
    if not (candidates := list(filter(_MAY_FLAG, paths))):
        return ()
    finder = _Finder(values)
    return tuple(filter(None, map(finder.quality, candidates)))


class _Finder:
    def __init__(self, values: Mapping[str, str]) -> None:
        self._values, self._is_tag = values, "" in values.values()
        self._under: dict[str, list[str]] = {}  # The values under each object.
        self._own: dict[str, list[str]] = {}  # Those that are its one value, or parts of that.
        for path in values:
            steps = path.split(".")
            for at, step in enumerate(steps):
                parent = ".".join(steps[:at])
                self._under.setdefault(parent, []).append(path)
                if is_value_name(step):
                    self._own.setdefault(parent, []).append(path)
        self._spoken_for: set[tuple[str, str]] = set()

    def quality(self, path: str) -> Quality | None:
        parent, _, leaf = path.rpartition(".")
        if squashed(leaf) in _PARTS and squashed(parent.rpartition(".")[2]) in _SCALES:
            parent, _, leaf = parent.rpartition(".")
        field, word = f"{parent}.{leaf}".lstrip("."), squashed(leaf)
        suffixed = _SUFFIX.fullmatch(field)
        if suffixed and suffixed[1] in self._values:
            stem, word, covers = suffixed[1], squashed(suffixed[2]), [suffixed[1]]
        elif named := self._named_by(parent, leaf):
            stem, word, covers = named, "quality", [named]
        elif word not in _SCALES:
            return None
        elif self._is_tag:
            stem, covers = "", list(self._values)
        elif parent in self._own:
            stem, covers = parent, self._own[parent]
        elif word in _FOR_ALL and (parent, word) not in self._spoken_for:
            self._spoken_for.add((parent, word))  # Once, or n such fields would cost n squared.
            covers = self._under.get("" if parent == "tags" else parent, [])
            scale = Scale.OPC_DA if word == "opcquality" else min(_SCALES[word], Scale.FLAG)
            return _covering(path, field, Scale.STATUS if word == "quality" else scale, covers)
        else:
            return None
        scale = _SCALES.get(word, Scale.STATUS)
        if stem or self._is_tag:
            scale = max(scale, Scale.WORDS)
        if _MEASURED_QUALITY.search(stem) or (word == "q" and self._may_be_meter(parent, covers)):
            scale = Scale.STATUS if word != "q" else Scale.FLAG
        return _covering(path, field, scale, covers)

    def _may_be_meter(self, parent: str, covers: Sequence[str]) -> bool:
        """Whether `v` may be a voltage here, and `q` the reactive power."""
        crowded = len(self._under.get(parent, ())) > len(covers) + 2 or not parent
        electric = any(f"{parent}.{leaf}" in self._values for leaf in "pPiI")
        return (crowded or electric) and not self._is_tag

    def _named_by(self, parent: str, leaf: str) -> str | None:
        """The value for a field such as `quality.temp`, in an object of qualities."""
        above, dot, step = parent.rpartition(".")
        if step.casefold() not in ("quality", "qualities"):
            return None
        beside = (f"{above}{dot}{holder}{leaf}" for holder in ("", "values.", "data.", "tags."))
        return next((path for path in beside if path in self._values), None)


def _covering(path: str, field: str, scale: Scale, covers: Sequence[str]) -> Quality | None:
    others = tuple(one for one in covers if one != field and not one.startswith(field + "."))
    return Quality(path, scale, others) if others else None


def flagged(
    qualities: Sequence[Quality], columns: Mapping[str, Sequence[Any]], settings: PayloadSettings
) -> dict[str, NDArray[np.bool_]]:
    """The rows in which each value is flagged, for those values that ever are."""
    found: dict[str, NDArray[np.bool_]] = {}
    for path, scale, covers in qualities:
        column = columns[path]
        if len(set(map(type, column))) > 1:  # False equals 0, and does not mean the same.
            column = ["" if flag is None else str(flag) for flag in column]
        if bad := {flag for flag in set(column) if is_bad(flag, scale, settings)}:
            rows = np.fromiter(map(bad.__contains__, column), bool, len(column))
            found |= {value: found[value] | rows if value in found else rows for value in covers}
    return found


def is_bad(flag: object, scale: Scale, settings: PayloadSettings) -> bool:
    """
    >>> flags = ["Good", "Bad_Stale", 192, 24, 0x808C0000, False, None]
    >>> [flag for flag in flags if is_bad(flag, Scale.OPC_DA, PayloadSettings())]
    ['Bad_Stale', 24, 2156658688, False]
    """
    text = "" if flag is None else str(flag).strip()[:200].removesuffix(".0")
    if not text:
        return False
    if settings.good_quality:
        return text.casefold() not in map(str.casefold, settings.good_quality)
    if text.casefold() in ("false", "no"):
        return scale >= Scale.FLAG
    code = _HEX_CODE.search(text)
    number = int(code[1], 16) if code else number_from_text(text)
    if number is None or (text[0].isalpha() and not code):
        word = re.sub(r"[\W_]", "", text.casefold())
        return bool(_BAD_STATUS.match(word) or (scale >= Scale.WORDS and _BAD_WORD.match(word)))
    if not float(number).is_integer():
        return False
    if 2**31 <= number < 2**32 or -(2**31) <= number <= -(2**29):
        return True
    if scale is not Scale.OPC_DA:
        return number == 0 and scale is Scale.BIT
    return int(number) in _BAD_NUMBERS
