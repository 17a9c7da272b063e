"""Ingesting one file, whatever its format: all that is good in it, or nothing."""

from collections.abc import Callable

from dds_server.archive.ingest.detection import detect, likely_cause
from dds_server.archive.ingest.inputs import Input, Quarantine, Report
from dds_server.archive.ingest.job import Job, Options
from dds_server.archive.ingest.readers.chdo import read_chdo
from dds_server.archive.ingest.readers.commands import read_dds_tc, read_tc_csv
from dds_server.archive.ingest.readers.headed import read_cluster, read_dds
from dds_server.archive.ingest.readers.pds import read_pds
from dds_server.archive.ingest.readers.raw import read_raw
from dds_server.archive.storage.store import Store
from dds_server.config.loading import Config
from dds_server.errors import DamagedArchiveError, DdsError, FormatError, UsageError, explain

READERS: dict[str, Callable[[Job], None]] = {
    "raw": read_raw,
    "dds": read_dds,
    "dds-tc": read_dds_tc,
    "tc-csv": read_tc_csv,
    "cluster": read_cluster,
    "pds": read_pds,
    "chdo": read_chdo,
}


def formats_for(config: Config) -> list[str]:
    """A mission with APIDs takes every format but that of numbered streams, and the other way round."""
    return [name for name in READERS if (name != "cluster") == config.sources.has_apids]


def ingest(
    store: Store,
    config: Config,
    source: Input,
    options: Options = Options(),  # noqa: B008 - frozen
    progress: Callable[[int], None] = lambda position: None,
) -> Report:
    """A fault of the file is in the report. One of the disk or the database is raised."""
    if options.format and options.format not in formats_for(config):
        raise UsageError(f"{config.profile.name} takes the formats {', '.join(formats_for(config))}")
    report = Report(source.name)
    with store.arrival() as arrival:
        quarantine = Quarantine(store.quarantine_dir, arrival.number, report)
        job = Job(store, config, source, options, arrival, report, quarantine, progress)
        try:
            report.format = options.format or detect(source, config)
            READERS[report.format](job)
            if not report.readable:
                raise FormatError(likely_cause(source, config, report))
            quarantine.keep()
        except BaseException as error:
            quarantine.discard()
            if isinstance(error, DamagedArchiveError):
                raise DamagedArchiveError(f"{error}; see `dds archive verify --set-aside`") from None
            if not isinstance(error, DdsError):
                raise
            arrival.abandon()
            job.at_commit.clear()
            job.log.clear()
            report.stored, report.duplicates, report.fault = 0, 0, explain(error)
            if report.format == "tc-csv" and not options.format:
                report.fault = f"it is text, so it was read as a table of commands: {report.fault}"
        with arrival.publish() as connection:
            for write in job.at_commit:
                write(connection)
            counts = {name: getattr(report, name) for name in ("stored", "duplicates", "rejected_bytes", "quarantine")}
            fault = report.fault or (str(report.damage[0]) if report.damage else None)
            arrival.log(connection, source.name, report.format, fault=fault, **counts, **job.log)
        report.arrival = arrival.number
    return report
