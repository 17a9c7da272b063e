"""`dds inspect` for EDOS's records and messages, and for CHDO trees."""

from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dds_server.archive.storage.store import system_clock
from dds_server.formats.ccsds import pvl
from dds_server.formats.ccsds.sfdu import Label
from dds_server.formats.columns import as_octets, unsigned
from dds_server.formats.framing.chunks import read_slices
from dds_server.formats.nasa import chdo, construction, dataunits, edosmessages
from dds_server.formats.times import format_time

_TIMES = {
    "first",
    "last",
    "first_received",
    "last_received",
    "before",
    "after",
    "received_before",
    "received_after",
    "time",
}
_NAMES = {chdo.AGGREGATION: "aggregation", chdo.PRIMARY: "primary", chdo.DATA: "data"}
_DAMAGE_SHOWN = 100


def _plain(value: Any) -> dict[str, Any]:
    return {name: format_time(field) if name in _TIMES else field for name, field in asdict(value).items()}


def explain_nasa(path: Path, head: bytes, listed: int) -> dict[str, Any] | None:
    """None if the file is none of these."""
    if construction.is_construction_record(head):
        with path.open("rb") as file:
            return _construction(construction.ConstructionRecord.unpack(file.read(construction.MAX_SIZE + 1)))
    if (length := dataunits.measure_unit(head, 0)) and (length == len(head) or dataunits.measure_unit(head, length)):
        return _units(path, listed)
    if chdo.is_chdo(head):
        return _chdo(path, listed)
    if not (edosmessages.is_delivery_record(head) or edosmessages.is_acceptance(head)):
        return None
    header = _plain(edosmessages.MessageHeader.unpack(head, system_clock()))
    if edosmessages.is_delivery_record(head):
        statements = [f"{name} = {value}" for name, value in pvl.read(edosmessages.delivery_statements(head))]
        return {"kind": "delivery record", "header": header, "statements": statements}
    acceptance = edosmessages.Acceptance.unpack(head)
    files = [
        {"directory": folder, "name": name, "disposition": f"{code} {edosmessages.DISPOSITIONS.get(code, 'unknown')}"}
        for folder, name, code in acceptance.files
    ]
    return {"kind": "acceptance notification", "header": header, "delivery": acceptance.sequence, "files": files}


def _construction(record: construction.ConstructionRecord) -> dict[str, Any]:
    return {
        "kind": f"construction record, {'production' if record.kind == construction.PRODUCTION else 'expedited'}",
        "data_set": record.id,
        "completed": format_time(record.completed),
        **_plain(record.totals),
        "contacts": [{"start": format_time(start), "stop": format_time(stop)} for start, stop in record.contacts],
        "apids": [
            {"apid": account.apid, "spacecraft": account.spacecraft, "channels": list(account.channels)}
            | _plain(account.totals)
            | {"gaps": [_plain(gap) for gap in account.gaps]}
            for account in record.apids
        ],
        "files": [file.name for file in record.files],
    }


def _units(path: Path, listed: int) -> dict[str, Any]:
    apids, damage, first = Counter[int](), list[str](), list[dict[str, Any]]()

    def reject(offset: int, octets: memoryview, cause: str) -> None:
        damage.extend([f"offset {offset}: {cause}"][: _DAMAGE_SHOWN - len(damage)])

    with path.open("rb") as file:
        for part in read_slices(file.read, dataunits.unit_framer(), reject):
            packets, times, channels = dataunits.unwrap(part, system_clock())
            heads = unsigned(as_octets(part.data), packets.starts, 4)
            apids.update((heads >> 16 & 0x7FF).tolist())
            for index in range(min(listed - len(first), len(heads))):
                unit = {"received": format_time(int(times[index])), "channel": int(channels[index])}
                unit |= {"flags": f"{part.data[part.starts[index] + 9]:08b}", "apid": int(heads[index] >> 16 & 0x7FF)}
                first.append(unit | {"count": int(heads[index] & 0x3FFF), "size": int(packets.lengths[index])})
    counts = [{"apid": apid, "units": count} for apid, count in sorted(apids.items())]
    return {"kind": "EDOS data units", "units": apids.total(), "apids": counts, "first_units": first, "damage": damage}


def _chdo(path: Path, listed: int) -> dict[str, Any]:
    kinds, damage, trees = Counter[str](), list[str](), list[dict[str, Any]]()

    def reject(offset: int, octets: memoryview, cause: str) -> None:
        damage.extend([f"offset {offset}: {cause}"][: _DAMAGE_SHOWN - len(damage)])

    with path.open("rb") as file:
        for part in read_slices(file.read, chdo.chdo_framer(), reject):
            for start, length in zip(part.starts.tolist(), part.lengths.tolist(), strict=True):
                found = list(chdo.objects(part.data, start + Label.SIZE, start + length))
                primary = next((part.data[item.value] for item in found if item.type == chdo.PRIMARY), b"")
                kinds["/".join(map(str, primary[:4])) or "none"] += 1
                if len(trees) < listed:
                    tree = [
                        {
                            "chdo": "  " * item.depth + f"{item.type} {_NAMES.get(item.type, 'header')}",
                            "offset": part.offset + item.start,
                        }
                        | {"length": len(part.data[item.value]), "start": part.data[item.value][:12].hex()}
                        for item in found
                    ]
                    trees.append({"label": part.data[start : start + 12].decode(), "tree": tree})
    counts = [{"major/minor/mission/format": kind, "records": count} for kind, count in kinds.items()]
    return {
        "kind": "CHDO-structured SFDUs",
        "records": kinds.total(),
        "kinds": counts,
        "first_records": trees,
        "damage": damage,
    }
