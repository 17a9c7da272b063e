"""EDOS as the core sees it. Its requests come from schedules and the operator, so it only responds."""

import posixpath
import socket
from collections.abc import Iterator, Sequence

from dds_server.dialects.edos import dataset, ratebuffered
from dds_server.dialects.gdds import dialect as gdds
from dds_server.dialects.protocol import Context
from dds_server.formats.ccsds import pvl
from dds_server.formats.nasa import edosmessages
from dds_server.formats.nasa.edosmessages import MessageHeader
from dds_server.formats.times import MINUTE, parse_time
from dds_server.model.refusal import Refusal
from dds_server.model.request import Destination, Request
from dds_server.model.result import Payload, ResponseFile, Result

SIGNAL = ".XFR"
SEQUENCE_NUMBERS = 1 << 31

# EDOS numbers no errors, so the request log shows them in the words of GDDS.
error = gdds.error
keyword = gdds.keyword
catalogue = gdds.catalogue


def respond(request: Request, result: Result, context: Context) -> list[ResponseFile]:
    """Return the set's files. For a target, each is followed by its signal file, and all by the delivery record."""
    if ratebuffered.is_rate_buffered(request):  # these have no delivery record, and nobody confirms them
        files = ratebuffered.files_of(request, result, context.profile)
        return _with_signals(files) if request.destination else _without_signals(files)
    index = result.index
    assert index

    def packets() -> Iterator[bytes]:
        """Yield the packets in the very order of the index rows, by which they are cut into files."""
        return (records.bodies.end_to_end() for records in index.records())

    profile = context.profile
    name = request.echo["data_set"]
    created = parse_time(request.echo["created"])
    whole = not request.arrivals or not request.arrivals[0]
    record, ends = dataset.plan(index, name, created, profile.spacecraft_id, profile.edos.file_size, whole)
    payloads = [Payload.of(record.pack(profile.edos.ground_time == "pb5")), *dataset.cut(packets, ends)]
    files = [(file.name, payload) for file, payload in zip(record.files, payloads, strict=True)]
    if request.destination is None:
        return _without_signals(files)
    notice = _delivery_record(name, files, record.apids[0].apid, request.destination, context)
    letter = "X" if name[0] == "P" else "Y"
    files.append((f"{letter}{name[1:-2]}.{name[0]}DR", Payload.of(notice)))
    due = 15 * MINUTE + 15 * MINUTE * record.totals.octets // 10**9  # 15 minutes, and 15 more for each GB
    return _with_signals(files, due)


def _without_signals(files: Sequence[tuple[str, Payload]]) -> list[ResponseFile]:
    return [ResponseFile(filename, payload.chunks) for filename, payload in files]


def _with_signals(files: Sequence[tuple[str, Payload]], due: int | None = None) -> list[ResponseFile]:
    """Follow each file with its signal file."""
    signalled = []
    for filename, payload in files:
        signalled.append(ResponseFile(filename, payload.chunks))
        signalled.append(ResponseFile(filename + SIGNAL, Payload.of(filename.encode()).chunks, due))
    return signalled


def refuse(request: Request, refusal: Refusal, context: Context) -> list[ResponseFile]:
    """Send nothing. A pipeline that watches for signal files has no use for an error file."""
    return []


def _delivery_record(
    name: str, files: Sequence[tuple[str, Payload]], apid: int, destination: Destination, context: Context
) -> bytes:
    """Write the delivery record of table 8.1.3.1-4."""
    profile = context.profile
    _, target = context.account.target(destination.target)
    folder = posixpath.join(target.folder, *destination.folders) or "."
    host = target.host or "localhost"
    text = pvl.statements(
        {
            "ORIGINATING_SYSTEM": pvl.word((profile.edos.originating_system or socket.gethostname())[:20]),
            "CONSUMER_SYSTEM": pvl.word(host[:20]),
            "DAN_SEQ_NO": context.request_id % SEQUENCE_NUMBERS,
            "PRODUCT_NAME": pvl.word(f"{name[0]}DS"),
            "MISSION": pvl.word(profile.name[:20]),
            "TOTAL_FILE_COUNT": pvl.Bare(f"{len(files):04d}"),
            "AGGREGATE_LENGTH": sum(payload.size for _, payload in files),
            "EXPIRATION_TIME": pvl.Bare("999-99-99T99:99:99Z"),
            "OBJECT": pvl.word("FILE_GROUP"),
        }
    )
    data_type = pvl.word(profile.edos.data_types.get(apid, f"APID{apid:04d}"))
    group = {
        "DATA_SET_ID": pvl.word(name),
        "DATA_TYPE": data_type,
        "DESCRIPTOR": "NOT USED",
        "DATA_VERSION": pvl.Bare("00"),
    }
    text += pvl.statements(group | {"NODE_NAME": pvl.word(host[:64])}, "  ")
    for number, (filename, payload) in enumerate(files):
        kind = pvl.word("DATA" if number else "METADATA")
        spec = {"DIRECTORY_ID": folder, "FILE_ID": pvl.Bare(filename), "FILE_TYPE": kind}
        text += pvl.statements(
            {"OBJECT": pvl.word("FILE_SPEC"), **spec, "FILE_SIZE": payload.size, "END_OBJECT": pvl.word("FILE_SPEC")},
            "  ",
        )
    text += pvl.statements(dict.fromkeys(("BEGINNING_DATE/TIME", "ENDING_DATE/TIME"), pvl.time(context.now)), "  ")
    text += pvl.statements({"END_OBJECT": pvl.word("FILE_GROUP")})
    message = edosmessages.PDS_DELIVERY if name[0] == "P" else edosmessages.EDS_DELIVERY
    ends = profile.edos.source_id, profile.edos.destination_id
    return edosmessages.pack_delivery_record(
        MessageHeader(message, *ends, context.now, profile.spacecraft_id, context.request_id), text
    )
