"""Collect what the stages find in one batch."""

from swcpd_stream import events
from swcpd_stream.detection.results import Change
from swcpd_stream.detection.settings import Method
from swcpd_stream.monitor.interface import Batch, Output
from swcpd_stream.readings.batch import NO_TIME, Refusal


class Results:
    """Stages work device by device; `finish` puts their findings in the order of the records."""

    def __init__(self, batch: Batch) -> None:
        self.output = Output()
        self._batch = batch
        self._events: list[tuple[int, events.Event]] = []
        self._notices: list[tuple[int, events.Notice]] = []
        self._refusals = {refusal.record: refusal for refusal in batch.readings.refusals}

    def count(self, outcome: str, readings: int = 1) -> None:
        if readings:
            self.output.outcomes[outcome] += int(readings)

    def refuse(self, record: int, reason: str, message: str) -> None:
        self.count("refused")
        self._refusals.setdefault(record, Refusal(record, reason, message))

    def event(self, record: int, device: str, method: Method, change: Change) -> None:
        event = events.make_event(device, method, change, self._batch.source(record))
        self._events.append((record, event))

    def notice(
        self,
        record: int,
        kind: events.NoticeKind,
        device: str,
        summary: str,
        time: int | None,
        *,
        feature: str | None = None,
        ended: bool = False,
    ) -> None:
        notice = events.make_notice(
            kind,
            summary,
            device=device,
            feature=feature,
            ended=ended,
            time=None if time == NO_TIME else time,
            source=self._batch.source(record),
        )
        self._notices.append((record, notice))

    def finish(self) -> Output:
        self.output.events = [event for _, event in sorted(self._events, key=lambda one: one[0])]
        self.output.notices = [each for _, each in sorted(self._notices, key=lambda one: one[0])]
        self.output.refusals = [self._refusals[record] for record in sorted(self._refusals)]
        return self.output
