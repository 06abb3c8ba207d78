"""`swcpd explain`: the features that differ between two files."""

from dataclasses import replace

import click
import numpy as np
from msgspec import structs

from swcpd_stream.backtest import Backtest
from swcpd_stream.cli.narrator import Narrator
from swcpd_stream.cli.options import with_settings
from swcpd_stream.cli.process import say
from swcpd_stream.detection.methods import compare, explaining_method
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.errors import StopError
from swcpd_stream.events import encode, make_feature
from swcpd_stream.frames import Sample
from swcpd_stream.sentences import summarise
from swcpd_stream.settings.model import Settings
from swcpd_stream.text import listed

FEWEST_READINGS = 4
SHOWN_NAMES = 5


@click.command()
@click.argument("before")
@click.argument("after")
@click.option("--axes", is_flag=True, help="The paper's per-feature variant.")
@with_settings(
    *("method", "top", "min_effect", "projections", "order", "seed"),
    *("features", "exclude", "interval", "when", "payload", "max_features"),
)
def command(before: str, after: str, axes: bool, settings: Settings) -> None:
    """Print the features that differ between two files.

    The answer is one JSON object. Reads the files as detect does. One may be -, for standard input.
    """
    if before == after == "-":
        raise click.UsageError("only one of BEFORE and AFTER can be standard input")
    old, new = _read(before, settings), _read(after, settings)
    new = _spelt_as(old, new)
    names = sorted({*old.names} & {*new.names})
    if not names:
        raise StopError(
            f"the files have no feature in common: {before} has "
            f"{listed(old.names, SHOWN_NAMES)}, and {after} has {listed(new.names, SHOWN_NAMES)}"
        )
    if lone := sorted({*old.names} ^ {*new.names}):
        say(f"left out, as only one file has them: {listed(lone, SHOWN_NAMES)}")
    detector = settings.default.detector
    features = compare(old.select(names), new.select(names), names, detector, axes=axes)
    method = explaining_method(detector, axes=axes)
    answer = {
        "summary": summarise(features, method),
        "method": method,
        "readings": {"before": len(old.values), "after": len(new.values)},
        "features": [make_feature(feature) for feature in features],
    }
    click.echo(encode(answer))


def _read(path: str, settings: Settings) -> Sample:
    """What a detector would be given: tags joined, features chosen, duplicates left out."""
    # Its changes are of no use here, so the monitor runs the quickest detector.
    profile = structs.replace(settings.default, detector=DetectorSettings())
    backtest = Backtest(
        replace(settings, default=profile, profiles=()), trace=True, incidents=False
    )
    outputs = Narrator([path]).run(backtest)
    traces = sorted((one for _, out in outputs for one in out.traces), key=lambda one: one.device)
    names = tuple(dict.fromkeys(name for trace in traces for name in trace.names))
    parts = [Sample(tuple(one.names), one.values, ()).select(names) for one in traces]
    sample = Sample(names, np.concatenate(parts), ())
    if len(sample.values) < FEWEST_READINGS:
        raise StopError(f"{path} has too few readings; a sample needs {FEWEST_READINGS}")
    if (devices := len({trace.device for trace in traces})) > 1:
        say(f"{path} has {devices:,} devices, whose readings are taken as one sample")
    return sample


def _spelt_as(model: Sample, sample: Sample) -> Sample:
    """The sample, with the model's spelling of the names that differ only in case or spacing."""
    spare = {_letters(name): name for name in sorted({*model.names} - {*sample.names})}
    names = (
        name if name in model.names else spare.pop(_letters(name), name) for name in sample.names
    )
    return replace(sample, names=tuple(names))


def _letters(name: str) -> str:
    return "".join(name.casefold().replace("_", " ").split())
