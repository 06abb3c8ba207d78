"""A table gives the same readings in a back-test as in the worker, once it has been sent."""

import pytest

from swcpd_stream.kafka.sender import read_for_sending, records_of
from swcpd_stream.readings.files.sniff import read_file
from swcpd_stream.readings.payload_settings import PayloadSettings
from tests.support.decoding import decode_all
from tests.support.files import read, table, write

TABLES = {
    "a kind beside a value": ("device,ts,type,value,rpm", "p7,1,a,7,9", {"a": 7, "a.rpm": 9}),
    "a number for a kind": ("device,ts,type,value", "p7,1,3,7", {"type": 3, "value": 7}),
    "a historian": (
        "device,ts,tag,value,setpoint,quality",
        "p7,1,a,7,9,192",
        {"a": 7, "a.setpoint": 9},
    ),
    "Kepware": ("device,id,v,q,t", "p7,a,7,true,1", {"a": 7}),
    "a dump of a topic": ("topic,partition,offset,key,ts,x", "t,0,5,p7,1,7", {"x": 7}),
    "states and units": ("device,ts,relay,power", "p7,1,ON,7 kW", {"relay": 1, "power": 7}),
    "probes": ("device,ts,t1.id,t1.c,t2.id,t2.c", "p7,1,b,7,a,9", {"t.b.c": 7, "t.a.c": 9}),
    "Flux": (
        ",result,table,_time,_value,_field,_measurement,device,side",
        ",,0,1,7,a,m,p7,fan",
        {"m.fan.a": 7},
    ),
    "pivoted Flux": (
        "_time,_measurement,device,side,a,b",
        "1,m,p7,fan,7,9",
        {"m.fan.a": 7, "m.fan.b": 9},
    ),
}


@pytest.mark.parametrize("case", TABLES)
def test_table_is_read_alike_before_and_after_sending(tmp_path, case):
    header, row, expected = TABLES[case]
    content, settings = table([row], header), PayloadSettings()
    assert read(tmp_path, content).readings == [("p7", 1, expected)]
    [chunk] = read_file(write(tmp_path, content), settings)
    [sent] = decode_all([record.value for record in records_of(chunk, settings)])
    assert {(one.device, one.time, one.partial) for one in sent} == {
        ("p7", 10**6, chunk.readings.blocks[0].partial)
    }
    assert {name: value for one in sent for name, value in one.values.items()} == expected


@pytest.mark.parametrize(
    ("sort", "order"), [(None, [1, 3, 2, 0]), (True, [1, 3, 2, 0]), (False, [0, 1, 2, 3])]
)
def test_records_are_sorted_whole_and_none_is_lost(tmp_path, sort, order):
    lines = [
        '{"device": "a", "ts": 5, "x": 1.50}',
        "{broken",
        '[{"device": "a", "ts": 3, "x": 1}, {"device": "a", "ts": 4, "x": 2}]',
        '{"device": "a", "ts": 1, "x": 3}',
    ]
    (path := tmp_path / "a.jsonl").write_text("\n".join(lines))
    chunks = read_for_sending([str(path)], settings := PayloadSettings(), sort=sort)
    sent = [(one.device, one.value) for chunk in chunks for one in records_of(chunk, settings)]
    assert sent == [(None if at == 1 else "a", lines[at].encode()) for at in order]
