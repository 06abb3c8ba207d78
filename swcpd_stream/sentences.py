"""The plain sentence that sums up a change or an incident, with no more digits than it needs."""

from collections.abc import Callable, Collection, Sequence
from typing import Protocol

from swcpd_stream.detection.incidents.updates import Culprit, IncidentUpdate
from swcpd_stream.detection.incidents.views import VIEWS
from swcpd_stream.detection.incidents.views.base import Words
from swcpd_stream.detection.results import FeatureChange
from swcpd_stream.detection.settings import Method
from swcpd_stream.text import counted, duration

NOTABLE_SHARE = 0.05  # A method that only ranks features also lists those that had some weight.
MOST_NAMED = 3
ENDINGS = {
    "recovered": "back to normal after {}",
    "accepted": "accepted as normal after {}",
    "lost": "lost track after {}, with no recovery seen",
    "merged": "merged into an older incident after {}",
    "relearnt": "told to relearn after {}",
    "paused": "paused after {}, with no recovery seen",
}


class Blamed(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def contribution(self) -> float: ...


class Summarised(Protocol):
    @property
    def mean(self) -> float: ...
    @property
    def std(self) -> float: ...


def notable(features: Sequence[Blamed], method: Method) -> list[str]:
    """The name of the first, and of those others that are worth naming."""
    least = 0 if _tests_features(method) else NOTABLE_SHARE
    return [one.name for at, one in enumerate(features) if not at or one.contribution >= least]


def summarise(
    features: tuple[FeatureChange, ...],
    method: Method = "calibrated",
    angles: Collection[str] = (),
    unlisted: int = 0,
) -> str:
    """A change: what happened to the feature most to blame, and the names of the others."""
    if not features:
        return "no feature differs"
    first = features[0]
    sentence = _describe_change(first, first.name in angles)
    others = [name for name in notable(features, method)[1:] if name != first.partner]
    if unlisted:
        return f"{sentence}, and {counted(len(others) + unlisted, 'other feature')} changed too"
    if len(others) > MOST_NAMED and not _tests_features(method):
        return f"{sentence}, and at least {_listed(others)} changed too"  # A ranking has no count.
    return f"{sentence}, and {_listed(others)} changed too" if others else sentence


def describe_culprit(culprit: Culprit, over: bool) -> str:
    name, per = _subject(culprit)
    value, band = describe_band(culprit.value, culprit.low, culprit.high)
    against = _listed(culprit.against) if culprit.against else ""
    view = next((view for view in VIEWS if culprit.view in view.labels), VIEWS[0])
    return view.sentence(culprit, Words(name, value + per, band, against, over))


def summarise_incident(
    update: IncidentUpdate, describe: Callable[[Culprit, bool], str] = describe_culprit
) -> str:
    """An incident: how it ended, the feature most to blame against its band, and the others."""
    first, *others = update.features
    over, count = update.state == "ended", len(others) + update.unlisted
    sentence = describe(first, over)
    if update.outcome:
        sentence = f"{ENDINGS[update.outcome].format(_length(update))}: at worst, {sentence}"
    if not count:
        return sentence
    verb = (("is", "was"), ("are", "were"))[count > 1][over]
    names = _listed([other.name for other in others]) if not update.unlisted else ""
    return f"{sentence}; {names or counted(count, 'other feature')} {verb} unusual too"


def _length(update: IncidentUpdate) -> str:
    if update.start_time is None or update.end_time is None:
        return counted((update.end_index or 0) - update.start_index, "reading")
    return duration(max(update.end_time - update.start_time, 0) / 1e6)


def describe_peers(peers: int, company: int, lost: float | None, first: Culprit, over: bool) -> str:
    """A feature against what its peers gave, and what was lost."""
    name, per = _subject(first)
    value, band = describe_band(first.value, first.low, first.high)
    verb, give, lose = ("was", "gave", "lost") if over else ("is", "give", "has lost")
    give += "s" * (peers == 1 and not over)
    sentence = f"{name} {verb} {value}{per}, and its {counted(peers, 'peer')} {give} {band}"
    if lost is not None and lost >= 0.01:
        sentence += f"; it {lose} {lost:.0%} against them"
    if company > 1 and not over:  # Their common drift cannot be told from the weather's.
        sentence += f"; {company} others are with it, so it may be the {peers} that have drifted"
    return sentence


def describe_sample(sample: Summarised) -> str:
    """The mean, to the digit that its deviation leaves meaningful.

    >>> from swcpd_stream.detection.results import Moments
    >>> describe_sample(Moments(70.0132, 0.412)), describe_sample(Moments(3e9 + 1, 2.5))
    ('70.01 ± 0.41', '3000000001.0 ± 2.5')
    >>> describe_sample(Moments(3e9 + 1, 0))
    '3000000001 ± 0'
    """
    decimals = _decimals(sample.std)
    if not sample.std or decimals > 9 or max(abs(sample.mean), sample.std) > 1e15:
        return f"{sample.mean:z.10g} ± {sample.std:.2g}"
    return f"{sample.mean:z.{decimals}f} ± {sample.std:.{decimals}f}"


def describe_band(value: float, low: float, high: float) -> tuple[str, str]:
    """A value and what was expected, to the digit that tells the band's ends apart.

    >>> describe_band(68.213, 55.104, 57.04)
    ('68.2', '55.1 to 57.0')
    """
    shown, least, most = _resolving(abs(high - low) or abs(value - low), value, low, high)
    return shown, least if least == most else f"{least} to {most}"


def _tests_features(method: Method) -> bool:
    from swcpd_stream.detection.methods import traits  # Readers of messages need no SciPy.

    return traits(method).tests_features


def _describe_change(change: FeatureChange, is_angle: bool) -> str:
    name, per = _subject(change)
    if change.kind == "relation":
        way = "rose" if change.effect > 0 else "fell"
        return f"the correlation of {name} with {change.partner} {way} by {abs(change.effect):.2f}"
    if change.kind == "spread":
        way = "noisier" if change.effect > 0 else "steadier"
        span = _from_to(change.before.std, change.after.std)
        return f"{name} became {way}, its standard deviation going {span}{per}"
    up = change.after.mean > change.before.mean
    verbs = ("drifted up", "drifted down") if change.kind == "drift" else ("rose", "fell")
    verb = "turned" if is_angle and not per else verbs[not up]
    return f"{name} {verb} {_from_to(change.before.mean, change.after.mean)}{per}"


def _subject(feature: FeatureChange | Culprit) -> tuple[str, str]:
    """What is spoken of, and the unit that follows its numbers."""
    if feature.rate_per:
        return f"the rate of {feature.name}", f" a {feature.rate_per}"
    return feature.name, ""


def _listed(names: Sequence[str]) -> str:
    if len(names) > MOST_NAMED:
        return f"{len(names)} other features"
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def _from_to(before: float, after: float) -> str:
    """Both numbers, with enough decimals to show two digits of their difference.

    >>> _from_to(70.013, 74.12), _from_to(3e9, 3e9 + 1.04), _from_to(0.02, 0.0301)
    ('from 70.0 to 74.1', 'from 3000000000.0 to 3000000001.0', 'from 0.020 to 0.030')
    """
    return "from {} to {}".format(*_resolving(abs(after - before) or abs(after), before, after))


def _resolving(difference: float, *numbers: float) -> list[str]:
    """The numbers, with as many decimals as show two digits of this difference."""
    decimals = _decimals(min(difference or 1.0, 1e300))
    style = f".{decimals}f" if decimals <= 12 and max(map(abs, numbers)) < 1e15 else ".6g"
    return [f"{number:z{style}}" for number in numbers]


def _decimals(size: float) -> int:
    """As many as show two digits of this size."""
    return max(0, 1 - int(f"{size:e}".partition("e")[2]))
