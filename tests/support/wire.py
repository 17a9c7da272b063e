"""Independent writers and readers of packets, requests and responses."""

import io
import struct
import zipfile
from binascii import crc_hqx
from datetime import UTC, datetime, timedelta
from xml.etree import ElementTree

ROSETTA_EPOCH = 1041379200
DAY_START = 1415750400  # 2014-11-12


def iso(seconds):
    return (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)).isoformat().replace("+00:00", "Z")


def space_packet(apid, count, data, secondary=True, command=False, crc=False):
    head = struct.pack(">HHH", command << 12 | secondary << 11 | apid, 0xC000 | count % 16384, len(data) - 1 + 2 * crc)
    return head + data + (crc_hqx(head + data, 0xFFFF).to_bytes(2) if crc else b"")


def packet(apid, count, seconds, kind=3, subtype=25, p1=1, fine=0, data=b"payload!", synchronised=True, crc=False):
    """In Rosetta's layout; `seconds` counts from 1970."""
    coarse = seconds - ROSETTA_EPOCH | (0 if synchronised else 1 << 31)
    return space_packet(apid, count, struct.pack(">IH4BH", coarse, fine, 0, kind, subtype, 0, p1) + data, crc=crc)


def series(apid, number, start=DAY_START, step=1, first=0, **options):
    return [packet(apid, first + index, start + index * step, **options) for index in range(number)]


def dds_record(body, seconds, micros=0, station=0, channel=0, sle=0, quality=0):
    return struct.pack(">IIIHHBB", seconds, micros, len(body), station, channel, sle, quality) + body


def records(data):
    """Pairs of header fields and body."""
    found, at = [], 0
    while at < len(data):
        header = struct.unpack_from(">IIIHHBB", data, at)
        found.append((header, data[at + 18 : at + 18 + header[2]]))
        at += 18 + header[2]
    assert at == len(data)
    return found


def bodies(data):
    return [body for _, body in records(data)]


def split(data):
    packets, at = [], 0
    while at < len(data):
        packets.append(data[at : at + int.from_bytes(data[at + 4 : at + 6]) + 7])
        at += len(packets[-1])
    return packets


def lvos(data):
    """The labels, without their lengths, and values at one level."""
    found, at = [], 0
    while at < len(data):
        label = data[at : at + 20]
        length = int.from_bytes(label[12:]) if label[6:7] == b"B" else int(label[12:])
        found.append((label[:12].decode(), data[at + 20 : at + 20 + length]))
        at += 20 + length
    assert at == len(data)
    return found


def unzip(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        (name,) = archive.namelist()
        return name, archive.read(name)


class Sfdu:
    def __init__(self, data):
        ((self.envelope, value),) = lvos(data)
        self.labels = [label for label, _ in lvos(value)]
        parts = {label[5]: part for label, part in lvos(value)}
        self.ack, self.catalogue, self.data = parts["V"], parts.get("K"), parts.get("I")

    def field(self, path):
        return ElementTree.fromstring(self.ack).findtext(path)

    @property
    def message(self):
        return self.field("ackInfo/errorMessage")


def entries(catalogue):
    return [
        {(child[0] if len(child) else child).tag: "".join(child.itertext()).strip() for child in entry}
        for entry in ElementTree.fromstring(catalogue)
    ]


def leaf(keyword, operation, value):
    if "Time" in keyword:
        value = iso(value) if isinstance(value, int | float) else value
        tag = "a_duration" if value.lstrip("-").startswith("P") else "a_dateTime"
        value = f"<{tag}>{value}</{tag}>"
    return f'<leaf operation="OP_{operation}"><valuePair><{keyword}>{value}</{keyword}></valuePair></leaf>'


def both(left, *others, operation="AND"):
    for right in others:
        left = f'<bin operation="OP_{operation}"><lhs>{left}</lhs><rhs>{right}</rhs></bin>'
    return left


def negated(operand):
    return f'<unary operation="OP_NOT">{operand}</unary>'


def between(since, before, keyword="SourcePktsGenTime"):
    return both(leaf(keyword, "GTE", since), leaf(keyword, "LT", before))


def request_xml(
    source=820,
    filename="out.dat",
    *,
    data_type="TLM",
    user="ALICE",
    password="request-secret",
    filter="",
    sfdu=True,
    compression="NONE",
    catalogue=False,
    directory="",
    target="",
    start="",
    comment="a test",
    **keywords,
):
    words = "".join(f"<keyword><{name}>{value}</{name}></keyword>" for name, value in keywords.items())
    return f"""<?xml version="1.0"?>
<onlineRequest userRequestId="mine-1">
 <general>
  <comment>{comment}</comment>
  <userInfo><username>{user}</username><FTPpassword>{password}</FTPpassword></userInfo>
  <destInfo><FTP>
   <filename>{filename}</filename><directory>{directory}</directory>{target and f"<target>{target}</target>"}
  </FTP></destInfo>
  <formatInfo><compression>{compression}</compression><SFDUrequired>{str(sfdu).lower()}</SFDUrequired></formatInfo>
  <dataInfo>{start and f"<earliestStart>{start}</earliestStart>"}</dataInfo>
 </general>
 <item>
  <dataType>{data_type}</dataType><dataSource>{source}</dataSource>
  <catalogueRequest>{str(catalogue).lower()}</catalogueRequest>
  {words}
  {filter and f"<filter>{filter}</filter>"}
 </item>
</onlineRequest>
""".encode()
