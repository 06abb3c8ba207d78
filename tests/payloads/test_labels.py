"""The fields that `label` names are found in every format, and change no name."""

import json

import numpy as np
import pytest

from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.readings.formats.rekeyed import write_readings
from swcpd_stream.readings.payload_settings import PayloadSettings
from tests.support.decoding import START, encoded
from tests.support.encoders import gauge, otlp, point

BIRTH = {"metrics": [{"name": "line", "value": "3"}, {"name": "temp", "value": 1}]}
RECORDS = {
    "JSON": {"device": "p7", "Line": 3, "temp": 1},
    "around tags": {"device": "p7", "line": 3, "tags": [{"name": "temp", "value": 1}]},
    "Influx": "pump,device=p7,line=3 temp=1",
    "OTLP": otlp(({"device.id": "p7", "line": 3}, [gauge("temp", point(START * 1000, 1))])),
    "Sparkplug": {"topic": "spBv1.0/g/DBIRTH/e/p7", "payload": BIRTH},
}


def decode(records, *fields):
    return Decoder(PayloadSettings(label_fields=fields)).decode(Records(records))


@pytest.mark.parametrize("count", [1, 20])
@pytest.mark.parametrize("name", RECORDS)
def test_label_is_text_beside_each_reading(name, count):
    records = [encoded(RECORDS[name])] * count
    plain, labelled = decode(records), decode(records, "line", "absent")
    assert {field: set(texts) for field, texts in labelled.labels.items()} == {"line": {"3"}}
    assert labelled.devices == plain.devices
    assert [block.names for block in labelled.blocks] == [block.names for block in plain.blocks]


def test_labels_outlast_rekeying():
    record = json.dumps({"device": "p7", "spare": True, "temp": 1}).encode()
    [(_, written)] = write_readings(decode([record], "spare"), np.ones(1, bool))
    assert decode([written], "spare").labels["spare"].tolist() == ["true"]
