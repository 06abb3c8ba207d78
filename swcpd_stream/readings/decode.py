"""Records to readings.

What a record gives depends on that record and the settings alone, for replay rests on it. Records
become documents, documents with the same paths become a table, and `Assembly` reads the tables a
column at a time. `Shapes` is a short cut from JSON records to the same tables.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.assembly import Assembly
from swcpd_stream.readings.batch import Readings, Records
from swcpd_stream.readings.columns import Table
from swcpd_stream.readings.documents import DocumentReader
from swcpd_stream.readings.formats.avro import SchemaLookup
from swcpd_stream.readings.leaves import Document
from swcpd_stream.readings.plans import Plan, Plans
from swcpd_stream.readings.settings import PayloadSettings
from swcpd_stream.readings.shapes import Shapes


class Decoder:
    """
    >>> readings = Decoder(PayloadSettings()).decode(Records([b'{"device":"p7","temp":"70.5"}']))
    >>> readings.devices, readings.blocks[0].names, readings.blocks[0].values.tolist()
    (['p7'], ('temp',), [[70.5]])
    """

    def __init__(self, settings: PayloadSettings, schemas: SchemaLookup | None = None) -> None:
        self._settings = settings
        self._plans = Plans(settings)
        self._reader = DocumentReader(settings, self._plans, schemas)
        self._shapes = Shapes(settings, self._reader, self._plans)

    def decode(self, records: Records) -> Readings:
        """Any bytes give readings or a refusal. RetryLaterError from `schemas` passes through."""
        assembly = Assembly(self._settings, records)
        left = np.ones(len(records.values), bool)
        for plan, table in self._shapes.tables(records.values):
            left[table.places] = False
            assembly.add(plan, table)
        others = _Documents(len(records.values))
        for record in np.flatnonzero(left).tolist():
            try:
                for document in self._reader.read(records.values[record]):
                    others.add(record, self._plans.of(document), document)
            except DeadLetterError as error:
                assembly.refuse(record, error.reason, str(error))
        assembly.add_places(others.owners)
        for plan, table in others.tables():
            assembly.add(plan, table)
        return assembly.readings()


class _Documents:
    """Documents read one by one, numbered from `first` and gathered by their plan."""

    def __init__(self, first: int) -> None:
        self.owners: list[int] = []
        self._first = first
        self._rows: dict[Plan, tuple[list[int], list[Any]]] = defaultdict(lambda: ([], []))

    def add(self, record: int, plan: Plan, document: Document) -> None:
        places, values = self._rows[plan]
        places.append(self._first + len(self.owners))
        values.extend(document.leaves.values())
        self.owners.append(record)

    def tables(self) -> list[tuple[Plan, Table]]:
        tables = []
        for plan, (places, values) in self._rows.items():
            columns = {path: values[at :: len(plan.paths)] for at, path in enumerate(plan.paths)}
            tables.append((plan, Table(np.array(places), columns)))
        return tables
