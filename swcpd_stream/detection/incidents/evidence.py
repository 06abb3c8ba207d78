"""Describe an incident as it stands: the features to blame, and enough to draw them."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.excerpts import origins, traces
from swcpd_stream.detection.incidents.ranking import CRITICAL
from swcpd_stream.detection.incidents.slots import Incidents
from swcpd_stream.detection.incidents.updates import Culprit, IncidentUpdate, Outcome
from swcpd_stream.detection.incidents.views import PLACE_OF, VIEWS
from swcpd_stream.detection.pool import NO_TIME, Names


def shares(incidents: Incidents) -> tuple[Array, Array]:
    """(incidents, features): each one's share of the blame, and whether that is worth naming."""
    squares = (incidents["blame"] * incidents["member"]).astype(np.float64) ** 2
    share = squares / squares.sum(axis=1, keepdims=True)
    return share, share >= np.minimum(c.LEAST_SHARE, share.max(axis=1, keepdims=True))


def describe(
    incidents: Incidents, names: Sequence[Names], outcome: Outcome | None
) -> list[IncidentUpdate]:
    """The next update of each incident, which ends it if there is an `outcome`."""
    devices, (share, notable) = incidents.devices, shares(incidents)
    order = np.argsort(-share, axis=1, kind="stable")[:, : c.MOST_CULPRITS]
    at, places = np.nonzero(np.take_along_axis(notable, order, axis=1))
    features, drawn = order[at, places], places < c.EXCERPTS
    excerpts = iter(traces(incidents.of(at[drawn]), features[drawn]))
    worst = incidents["worst"] + origins(incidents)[:, None]
    views, counters, timed = PLACE_OF[incidents["view"]], devices["counter"], devices["timed"]
    sides = incidents["side"]
    culprits: list[list[Culprit]] = [[] for _ in names]
    for own, feature, is_drawn in zip(at.tolist(), features.tolist(), drawn, strict=True):
        view = VIEWS[views[own, feature]]
        label, against = view.explain(devices, own, feature, sides[own, feature])
        per: Literal["second", "reading"] = "second" if timed[own] else "reading"
        value, low, high = worst[own, :, feature].tolist()
        culprits[own].append(
            Culprit(
                name=names[own][feature],
                view=label,
                contribution=share[own, feature].item(),
                value=value,
                low=low,
                high=high,
                against=tuple(names[own][partner] for partner in against),
                rate_per=per if counters[own, feature] else None,
                excerpt=next(excerpts) if is_drawn else None,
            )
        )

    ends = incidents["end"] if outcome == "recovered" else devices["newest"]
    columns = (incidents[name].tolist() for name in ("updates", "score", "start", "detected"))
    members = incidents["member"].sum(axis=1).tolist()
    updates = [
        IncidentUpdate(
            state="ended" if outcome else "updated" if number else "open",
            outcome=outcome,
            number=number,
            severity="critical" if score >= CRITICAL else "warning",
            score=score,
            start_index=start[0],
            start_time=_time(start),
            detected_index=detected[0],
            detected_time=_time(detected),
            end_index=end[0] if outcome else None,
            end_time=_time(end) if outcome else None,
            features=tuple(own),
            unlisted=count - len(own),
        )
        for number, score, start, detected, end, own, count in zip(
            *columns, ends.tolist(), culprits, members, strict=True
        )
    ]
    incidents["updates"] += 1
    incidents["told"] = incidents["blame"]
    return updates


def _time(moment: list[int]) -> int | None:
    return None if moment[1] == NO_TIME else moment[1]
