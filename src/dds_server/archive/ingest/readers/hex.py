"""Hexadecimal text. What it spells is read as a binary file would be."""

from collections.abc import Iterator
from contextlib import contextmanager

from dds_server.archive.ingest.job import Job
from dds_server.archive.ingest.sources.containers import Spool
from dds_server.archive.ingest.sources.inputs import Input, reading
from dds_server.errors import FormatError
from dds_server.files import BLOCK
from dds_server.formats.text import choose_reading, lines_of
from dds_server.formats.wrappers import hextext


def spool_of(job: Job) -> Spool:
    """Make the spool in which a copy of the job's input may wait."""
    return Spool.for_input(job.source, job.store.data_dir, job.config.settings.limits.min_free_space)


@contextmanager
def plain_copy(job: Job) -> Iterator[Input]:
    """Give the input's text as a file that can seek. Only gzip needs a copy for that."""
    with reading(job.source, job.progress) as reader:
        if reader.faults:
            raise FormatError(reader.faults[0])
        if not job.source.gzip:
            yield job.source
            return
        with spool_of(job).holding(job.source, iter(lambda: reader.read(BLOCK), b"")) as copy:
            yield copy


@contextmanager
def decoded(job: Job) -> Iterator[Input]:
    """Give the octets that the job's text spells, as an input."""
    with plain_copy(job) as text, text.open() as file:
        lines = lines_of(file, choose_reading(file, named=job.options.encoding), hextext.LONGEST_LINE)
        with spool_of(job).holding(job.source, hextext.read_hex(lines, job.quarantine.reject_text)) as octets:
            yield octets
