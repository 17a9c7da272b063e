"""Ingesting one file, whatever its format: all that is good in it, or nothing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress

from dds_server.archive.ingest.dating.plausibility import calendar_warnings
from dds_server.archive.ingest.folding import fold
from dds_server.archive.ingest.history import History
from dds_server.archive.ingest.job import Job, Options, Rehearsal, Rehearsed
from dds_server.archive.ingest.quarantine import Quarantine
from dds_server.archive.ingest.readers.cfs import read_cfs
from dds_server.archive.ingest.readers.chdo import read_chdo
from dds_server.archive.ingest.readers.commands import read_dds_tc, read_tc_csv
from dds_server.archive.ingest.readers.cosmos import read_cosmos
from dds_server.archive.ingest.readers.edds import read_edds
from dds_server.archive.ingest.readers.frames import read_frames
from dds_server.archive.ingest.readers.headed import read_cluster, read_dds
from dds_server.archive.ingest.readers.hex import decoded
from dds_server.archive.ingest.readers.kiss import read_kiss
from dds_server.archive.ingest.readers.pcap import read_pcap
from dds_server.archive.ingest.readers.pds import read_pds
from dds_server.archive.ingest.readers.raw import read_raw
from dds_server.archive.ingest.readers.undone import read_undone
from dds_server.archive.ingest.readers.units import read_units
from dds_server.archive.ingest.report import Report
from dds_server.archive.ingest.sources.containers import unpacked
from dds_server.archive.ingest.sources.detection import detect, detect_for_packets, likely_cause, refuse_wrapped
from dds_server.archive.ingest.sources.inputs import Input, Progress, no_progress
from dds_server.archive.storage.store import Store
from dds_server.config.loading import Config
from dds_server.errors import DamagedArchiveError, DdsError, FormatError, ProfileNeededError, UsageError, explain

_SPELT_IN_HEX = ("frames", "dds", "chdo", "rbd", "pcap", "kiss", "cosmos", "cfs")
"""The formats that hexadecimal text may spell. Anything else in it is read as bare packets."""


def _read_hex(job: Job) -> None:
    """Decode hexadecimal text, and hand the octets to the reader of their format."""
    with decoded(job) as octets:
        job.source = octets
        if not octets.sample.head:
            raise FormatError("the text spells no octets")
        inner = detect_for_packets(octets.sample, job.config.profile)
        if inner not in _SPELT_IN_HEX:
            inner = "raw"
        READERS[inner](job)
        _check_readable(job)


READERS: dict[str, Callable[[Job], None]] = {
    "raw": read_raw,
    "frames": read_frames,
    "hex": _read_hex,
    "pcap": read_pcap,
    "kiss": read_kiss,
    "cosmos": read_cosmos,
    "cfs": read_cfs,
    "edds": read_edds,
    "dds": read_dds,
    "dds-tc": read_dds_tc,
    "tc-csv": read_tc_csv,
    "cluster": read_cluster,
    "pds": read_pds,
    "rbd": read_units,
    "chdo": read_chdo,
    "undone": read_undone,
}


def formats_for(config: Config) -> list[str]:
    """List the formats that this mission takes. Only one with numbered streams, and no APIDs, takes `cluster`."""
    if config.sources.has_apids:
        return [name for name in READERS if name != "cluster"]
    return ["cluster", "undone"]


def _fold_links_first(store: Store, config: Config) -> None:
    """Fold the journals, so that what links received first is stored first.

    A fault in that is for the server to report, and stops no file.
    """
    with suppress(DdsError, OSError):
        fold(store, config)


@contextmanager
def rehearsing(store: Store, config: Config) -> Iterator[Rehearsal]:
    """Open a dry run, for `Options.rehearsal`.

    It does all the work, so that its report is the true one, and then takes it back.
    """
    _fold_links_first(store, config)
    with store.turn(reserve=config.settings.limits.min_free_space) as turn:
        yield Rehearsal(turn, History(config.profile.commands.tolerance))
        turn.abandon()


def ingest(
    store: Store,
    config: Config,
    source: Input,
    options: Options = Options(),  # noqa: B008 - frozen
    progress: Progress = no_progress,
) -> Report:
    """Store all that is good in one file, and return the report of that.

    The file is an ingest of its own, unless it is part of a dry run. A fault of the file itself is not raised: nothing
    is stored, and `Report.fault` says why. A fault of the disk, the database or the archive is raised. For a file that
    may be a container, use `ingest_all`.
    """
    if options.format and options.format not in formats_for(config):
        raise UsageError(f"{config.profile.name} takes the formats {', '.join(formats_for(config))}")
    report = Report(source.name)
    limits = config.settings.limits
    rehearsal = options.rehearsal
    with nullcontext(rehearsal.turn) if rehearsal else store.turn(reserve=limits.min_free_space) as turn:
        quarantine = Quarantine(store.quarantine_dir, turn.number, report, None if rehearsal else limits)
        job = Job(store, config, source, options, turn, report, quarantine, progress)
        try:
            _read(job)
            turn.wait_for_writes()
            quarantine.keep()
        except BaseException as error:
            quarantine.discard()
            if isinstance(error, DamagedArchiveError):
                raise DamagedArchiveError(f"{error}; see `dds archive verify --set-aside`", error.path) from None
            if not isinstance(error, DdsError):
                raise
            _refuse(job, error)
        finally:
            if rehearsal:
                rehearsal.done.append(Rehearsed(turn.number, job.facts, report.duplicates))
                turn.number += 1
        if not rehearsal:
            job.commit()
    return report


def ingest_all(
    store: Store,
    config: Config,
    source: Input,
    options: Options = Options(),  # noqa: B008 - frozen
    progress: Progress = no_progress,
) -> Iterator[Report]:
    """Ingest a file that may be a container, and yield a report for each member. Each is an ingest of its own."""
    if not options.rehearsal:
        _fold_links_first(store, config)
    for found in unpacked(source, store.data_dir, config.settings.limits.min_free_space):
        if isinstance(found, Report):
            yield found
        elif found is source:
            yield ingest(store, config, found, options, progress)
        else:
            yield ingest(store, config, found, options)


def _check_readable(job: Job) -> None:
    if not job.report.readable:
        raise FormatError(likely_cause(job.source, job.config, job.report))


def _read(job: Job) -> None:
    """Tell the file's format, read it, and judge it as a whole."""
    report = job.report
    report.format = job.options.format or detect(job.source, job.config)
    if job.options.format in ("raw", "frames") and not job.options.force:
        refuse_wrapped(job.source.sample)
    READERS[report.format](job)
    _check_readable(job)
    job.finish()
    dated_here = job.watch is not None
    report.warnings += calendar_warnings(job.config.profile.packets, report.last, job.turn.at, dated_here)


def _refuse(job: Job, error: DdsError) -> None:
    """Make the job store nothing, and put the reason into its report."""
    report = job.report
    job.forget()
    report.stored = 0
    report.duplicates = 0
    report.fault = explain(error)
    report.warnings = []
    if isinstance(error, ProfileNeededError):
        report.fault = f"{report.fault}\n{error.lines}"
    if report.format == "tc-csv" and not job.options.format:
        report.fault = f"it is text, so it was read as a table of commands: {report.fault}"
