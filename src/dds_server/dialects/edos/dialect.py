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
error, keyword, catalogue = gdds.error, gdds.keyword, gdds.catalogue


def respond(request: Request, result: Result, context: Context) -> list[ResponseFile]:
    """The set's files. For a target, each is followed by its signal file, and all by the delivery record."""
    if ratebuffered.is_rate_buffered(request):  # these have no delivery record, and nobody confirms them
        files = ratebuffered.files_of(request, result, context.profile)
        return _with_signals(files) if request.destination else [ResponseFile(name, one.chunks) for name, one in files]
    index = result.index
    assert index

    def packets() -> Iterator[bytes]:
        """In the very order of the index rows, by which they are cut into files."""
        return (records.bodies.end_to_end() for records in index.records())

    profile, name, created = context.profile, request.echo["data_set"], parse_time(request.echo["created"])
    whole = not request.arrivals or not request.arrivals[0]
    record, ends = dataset.plan(index, name, created, profile.spacecraft_id, profile.edos.file_size, whole)
    payloads = [Payload.of(record.pack(profile.edos.ground_time == "pb5")), *dataset.cut(packets, ends)]
    files = [(file.name, payload) for file, payload in zip(record.files, payloads, strict=True)]
    if request.destination is None:
        return [ResponseFile(filename, payload.chunks) for filename, payload in files]
    notice = _delivery_record(name, files, record.apids[0].apid, request.destination, context)
    files.append((f"{'X' if name[0] == 'P' else 'Y'}{name[1:-2]}.{name[0]}DR", Payload.of(notice)))
    due = 15 * MINUTE + 15 * MINUTE * record.totals.octets // 10**9
    return _with_signals(files, due)


def _with_signals(files: Sequence[tuple[str, Payload]], due: int | None = None) -> list[ResponseFile]:
    return [
        file
        for filename, payload in files
        for file in (
            ResponseFile(filename, payload.chunks),
            ResponseFile(filename + SIGNAL, Payload.of(filename.encode()).chunks, due),
        )
    ]


def refuse(request: Request, refusal: Refusal, context: Context) -> list[ResponseFile]:
    """A pipeline that watches for signal files has no use for an error file."""
    return []


def _delivery_record(
    name: str, files: Sequence[tuple[str, Payload]], apid: int, destination: Destination, context: Context
) -> bytes:
    """Table 8.1.3.1-4."""
    profile, target = context.profile, context.account.target(destination.target)[1]
    folder, host, word = (
        posixpath.join(target.folder, *destination.folders) or ".",
        target.host or "localhost",
        pvl.word,
    )
    text = pvl.statements(
        {
            "ORIGINATING_SYSTEM": word((profile.edos.originating_system or socket.gethostname())[:20]),
            "CONSUMER_SYSTEM": word(host[:20]),
            "DAN_SEQ_NO": context.request_id % SEQUENCE_NUMBERS,
            "PRODUCT_NAME": word(f"{name[0]}DS"),
            "MISSION": word(profile.name[:20]),
            "TOTAL_FILE_COUNT": pvl.Bare(f"{len(files):04d}"),
            "AGGREGATE_LENGTH": sum(payload.size for _, payload in files),
            "EXPIRATION_TIME": pvl.Bare("999-99-99T99:99:99Z"),
            "OBJECT": word("FILE_GROUP"),
        }
    )
    data_type = word(profile.edos.data_types.get(apid, f"APID{apid:04d}"))
    group = {
        "DATA_SET_ID": word(name),
        "DATA_TYPE": data_type,
        "DESCRIPTOR": "NOT USED",
        "DATA_VERSION": pvl.Bare("00"),
    }
    text += pvl.statements(group | {"NODE_NAME": word(host[:64])}, "  ")
    for number, (filename, payload) in enumerate(files):
        kind = word("DATA" if number else "METADATA")
        spec = {"DIRECTORY_ID": folder, "FILE_ID": pvl.Bare(filename), "FILE_TYPE": kind}
        text += pvl.statements(
            {"OBJECT": word("FILE_SPEC"), **spec, "FILE_SIZE": payload.size, "END_OBJECT": word("FILE_SPEC")}, "  "
        )
    text += pvl.statements(dict.fromkeys(("BEGINNING_DATE/TIME", "ENDING_DATE/TIME"), pvl.time(context.now)), "  ")
    text += pvl.statements({"END_OBJECT": word("FILE_GROUP")})
    message = edosmessages.PDS_DELIVERY if name[0] == "P" else edosmessages.EDS_DELIVERY
    ends = profile.edos.source_id, profile.edos.destination_id
    return edosmessages.pack_delivery_record(
        MessageHeader(message, *ends, context.now, profile.spacecraft_id, context.request_id), text
    )
