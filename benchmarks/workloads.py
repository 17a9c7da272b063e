"""Packet files in Rosetta's layout. Octets 18 to 25 repeat the time in the form that Yamcs reads."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

START = 1415750400
EPOCH = 1041379200
RATE = 100
APIDS = range(100, 110)
_CHUNK = 100_000


def _packets(index, apids, counts, sizes, noise):
    """One packet a row, of which the first `sizes` octets count."""
    rows = np.frombuffer(noise.bytes(len(index) * int(sizes.max())), np.uint8).reshape(len(index), -1).copy()
    fields = (
        (2, 0x800 + apids),
        (2, 0xC000 + counts % 16384),
        (2, sizes - 7),
        (4, START - EPOCH + index // RATE),
        (2, -(-(index % RATE) * 65536 // RATE)),
        (6, np.full(len(index), 0x000319000001)),
        (8, START * 1000 + index * 1000 // RATE),
    )
    at = 0
    for width, values in fields:
        rows[:, at : at + width] = values.astype(">u8").view(np.uint8).reshape(-1, 8)[:, 8 - width :]
        at += width
    return rows


@dataclass(frozen=True)
class Workload:
    path: Path
    count: int
    digest: str
    """Of the packets in time order."""


def uniform(path, count, apids=10):
    """256 octets each, the APIDs in turn."""
    noise, digest = np.random.default_rng(1), hashlib.sha256()
    with path.open("wb") as file:
        for start in range(0, count, _CHUNK):
            index = np.arange(start, min(start + _CHUNK, count))
            rows = _packets(index, APIDS.start + index % apids, index // apids, np.full(len(index), 256), noise)
            digest.update(rows)
            file.write(rows)
    return Workload(path, count, digest.hexdigest())


def mixed(path, count):
    """32 to 512 octets, eight APIDs at random; one packet in twenty comes up to five minutes late."""
    noise, digest, sent = np.random.default_rng(2), hashlib.sha256(), np.zeros(8, np.int64)
    held = (np.empty(0, np.int64), np.empty((0, 512), np.uint8), np.empty(0, np.int64))
    with path.open("wb") as file:
        for start in range(0, count, _CHUNK):
            index = np.arange(start, min(start + _CHUNK, count))
            which, sizes, counts = noise.integers(0, 8, len(index)), noise.integers(32, 513, len(index)), index.copy()
            sizes[0] = 512
            for number in range(8):
                own = which == number
                counts[own] = sent[number] + np.arange(own.sum())
                sent[number] += own.sum()
            rows = _packets(index, APIDS.start + which, counts, sizes, noise)
            digest.update(rows[np.arange(512) < sizes[:, None]])
            places = index + (noise.random(len(index)) < 0.05) * noise.integers(1, 300 * RATE, len(index))
            places, rows, sizes = (np.concatenate(pair) for pair in zip(held, (places, rows, sizes), strict=True))
            due = places <= (index[-1] if index[-1] < count - 1 else places.max())
            order = np.flatnonzero(due)[np.argsort(places[due], kind="stable")]
            file.write(rows[order][np.arange(512) < sizes[order, None]])
            held = places[~due], rows[~due], sizes[~due]
    return Workload(path, count, digest.hexdigest())


def pieces(workload, folder, number):
    folder.mkdir()
    size = workload.path.stat().st_size // number
    with workload.path.open("rb") as file:
        for index in range(number):
            (folder / f"{index:04d}").write_bytes(file.read(size))
    return sorted(folder.iterdir())


def uniform_rows(workload):
    return np.memmap(workload.path, np.uint8, "r").reshape(-1, 256)


def digest_of(path):
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def framed(path, workload, length=1115):
    """The same packets in TM frames on one channel. An idle packet fills the last."""
    room, size = length - 6, len(uniform_rows(workload)[0])
    stream = np.fromfile(workload.path, np.uint8)
    spare = -len(stream) % room + room
    idle = np.frombuffer(b"\x07\xff\xc0\x00" + (spare - 7).to_bytes(2) + bytes(spare - 6), np.uint8)
    zones = np.concatenate([stream, idle]).reshape(-1, room)
    number = np.arange(len(zones))
    pointers = np.where(number * room <= len(stream), -(number * room) % size, 2047)
    headers = np.stack([np.full(len(zones), 0x02A0), number % 256 * 0x101, 0x1800 + pointers], axis=1)
    np.hstack([headers.astype(">u2").view(np.uint8), zones]).tofile(path)
    return Workload(path, workload.count, workload.digest)
