"""A format is one class and one line."""

import struct
from pathlib import Path
from typing import get_args

from grpc_tools import protoc

from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.readings.documents import Document
from swcpd_stream.readings.formats import FORMATS, sparkplug
from swcpd_stream.readings.formats.base import Format, Unread
from swcpd_stream.readings.payload_settings import FormatName, PayloadSettings
from tests.support.decoding import by_record


def test_every_format_can_be_chosen_by_its_name():
    assert {one.name for one in FORMATS} == set(get_args(FormatName)) - {"auto", "csv"}


def test_binary_format_sees_key_and_headers_and_gives_many_devices(monkeypatch):
    class Floats(Format):
        name = "floats"

        def claims(self, unread):
            return [row for row in unread.rows() if unread.records.header(row, "type")]

        def decode(self, value, records, row):
            for at, (number,) in enumerate(struct.iter_unpack("<d", value)):
                device = f"{records.key(row).decode()}/{at}"
                yield Document(self.name, {"device": device, "temp": number})

    monkeypatch.setattr("swcpd_stream.readings.decoder.FORMATS", (Floats, *FORMATS))
    records = Records(
        [struct.pack("<2d", 1.1, 2.2), b'{"temp": 3}'],
        key=lambda _: b"k",
        header=lambda record, _: None if record else b"floats",
    )
    results = by_record(Decoder(PayloadSettings()).decode(records), 2)
    assert [[(one.device, one.values["temp"]) for one in result] for result in results] == [
        [("k/0", 1.1), ("k/1", 2.2)],
        [("k", 3)],
    ]


def test_sparkplugs_descriptor_is_compiled_from_its_source(tmp_path):
    folder = Path(sparkplug.__file__).parent
    assert protoc.main(["protoc", f"-I{folder}", f"-o{tmp_path}/new", "sparkplug.proto"]) == 0
    assert (tmp_path / "new").read_bytes() == (folder / "sparkplug.desc").read_bytes()


def test_mark_is_found_wherever_it_stands_in_a_batch():
    for before in range(4):
        for mark in (b"/", b" {", b"seq", b'"scale"'):
            values = [b"x" * (before + 1), mark[::-1] if len(mark) > 1 else b"y", b"z" + mark]
            assert Unread(Records(values)).holding(mark) == [2]
