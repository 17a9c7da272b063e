"""How much of a response file the client reads, and how much of it it holds."""

import io
import struct
import tracemalloc
import zipfile
from pathlib import Path

import pytest

from dds_server.client import DdsError, Response
from tests.support import wire
from tests.support.wire import DAY_START

PACKETS = wire.series(820, 2000, data=bytes(range(200)))


def command_record(packet):
    """ESA RO-ESC-IF-5003, 7.7.2.2."""
    header = struct.pack(">4I5HI8s8s", DAY_START, 0, DAY_START, 0, 0, 0, 0, 0, 0, len(packet), b"ZDM00001", b"SEQUENCE")
    return header + packet


def zipped(data):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("data", data)
    return file.getvalue()


TELEMETRY = b"".join(wire.dds_record(packet, DAY_START) for packet in PACKETS)
FILES = {
    "bare": b"".join(PACKETS),
    "telemetry": TELEMETRY,
    "commands": b"".join(map(command_record, PACKETS)),
    "sfdu": b"EROS3IB0D003" + len(TELEMETRY).to_bytes(8) + TELEMETRY,
    "zip": zipped(TELEMETRY),
}


class CountedFile(io.FileIO):
    octets_read = 0

    def read(self, size=-1):
        data = super().read(size)
        self.octets_read += len(data)
        return data

    def readings(self):
        """Say how many times the file was read. The looks at its first headers are rounded away."""
        return round(self.octets_read / Path(self.name).stat().st_size, 1)


@pytest.fixture
def opened(tmp_path, monkeypatch):
    """Give a function that opens a response by its path, and returns it with the file that it reads."""

    def open_response(data):
        path = tmp_path / "response"
        path.write_bytes(data)
        file = CountedFile(path)
        with monkeypatch.context() as patch:
            patch.setattr(Path, "open", lambda path, mode: file)
            return Response(path), file

    return open_response


@pytest.mark.parametrize("form", FILES)
def test_a_list_reads_the_file_once(opened, form):
    response, file = opened(FILES[form])
    with response:
        assert [packet.data for packet in list(response)] == PACKETS
        assert len(response) == len(PACKETS)
        assert file.readings() == 1
        assert [packet.data for packet in response] == PACKETS
        assert file.readings() == 2


def test_counting_amid_a_loop_does_not_disturb_it(monkeypatch):
    monkeypatch.setattr("dds_server.client.responses.BLOCK", 1000)
    response = Response(TELEMETRY)
    assert [(packet.data, len(response)) for packet in response] == [(data, len(PACKETS)) for data in PACKETS]
    assert response.read() == TELEMETRY


def test_a_file_too_large_to_keep_is_counted_in_little_memory(opened):
    packet = wire.packet(820, 0, DAY_START, data=bytes(60_000))
    response, file = opened(wire.dds_record(packet, DAY_START) * 600)
    with response:
        tracemalloc.start()
        try:
            assert len(response) == 600
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert peak < response.size / 4
        assert len(list(response)) == 600
        assert file.readings() == 2


def test_a_cut_file_has_no_length_however_often_it_is_asked():
    response = Response(TELEMETRY[:-1])
    for _ in range(2):
        with pytest.raises(DdsError, match="ends in the middle"):
            len(response)


def test_a_closed_response_gives_nothing_that_it_had_kept():
    with Response(TELEMETRY) as response:
        assert len(response) == len(PACKETS)
    with pytest.raises(ValueError, match="closed file"):
        response.read()
