"""A cohort's devices, drawn over each other with the odd ones picked out."""

from markupsafe import Markup

from swcpd_stream.events import Cohort, CohortFeature, parse_time
from swcpd_stream.web.charts import Line, Style, chart, floats

PICKED: tuple[Style, ...] = ("bad", "change", "accent", "blamed", "said")
MOST_DRAWN = 8  # Features.


def picked_out(cohort: Cohort, chosen: str | None = None) -> dict[str, Style]:
    """The device that the reader chose, and the farthest of those with an open incident."""
    drawn = sorted((one for one in cohort.members if one.values), key=lambda m: m.device != chosen)
    odd = (one.device for one in drawn if one.incidents or one.device == chosen)
    return dict(zip(odd, PICKED, strict=False))


def cohort_charts(cohort: Cohort, picked: dict[str, Style]) -> list[tuple[CohortFeature, Markup]]:
    """The features that are compared come first, and of those the ones most to blame."""

    def rank(feature: CohortFeature) -> tuple[bool, float]:
        blames = ((one.distance or 0) * one.blame.get(feature.name, 0) for one in cohort.members)
        return feature.state != "compared", -max(blames, default=0)

    known = {name for one in cohort.members for name in one.values if cohort.times}
    features = sorted((one for one in cohort.features if one.name in known), key=rank)[:MOST_DRAWN]
    return [(feature, _chart(cohort, feature, picked)) for feature in features]


def _chart(cohort: Cohort, feature: CohortFeature, picked: dict[str, Style]) -> Markup:
    steps = len(cohort.times)
    lines = [
        Line(one.device, floats(values), picked.get(one.device, "peer"))
        for one in sorted(cohort.members, key=lambda one: one.device in picked)  # Those on top.
        if len(values := one.values.get(feature.name, ())) == steps
    ]
    has_band = feature.state == "compared" and len(feature.low) == len(feature.high) == steps
    return chart(
        f"{feature.name} of {cohort.cohort}",
        list(map(parse_time, cohort.times)),
        lines,
        timed=True,
        expected=(floats(feature.low), floats(feature.high)) if has_band else None,
        size="tall",
    )
