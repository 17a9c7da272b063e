"""Modules that have moved stay importable under the names that a release gave them."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_ROOT = "dds_server."

_TABLE = """
archive.auxiliary            archive.ingest.auxiliary
archive.auxquery             archive.query.auxiliary
archive.batch                archive.ingest.batch
archive.commands             archive.query.commands
archive.compaction           archive.upkeep.compaction
archive.correlations         archive.ingest.correlations archive.ingest.dating.correlations
archive.detect               archive.ingest.sources.detection
archive.duplicates           archive.ingest.keeping.duplicates
archive.gaps                 archive.query.gaps
archive.ingest               archive.ingest.pipeline
archive.ingest.calendars     archive.ingest.dating.calendars
archive.ingest.clocks        archive.ingest.dating.clocks
archive.ingest.containers    archive.ingest.sources.containers
archive.ingest.correlations  archive.ingest.correlations archive.ingest.dating.correlations
archive.ingest.dating        archive.ingest.dating.describing
archive.ingest.detection     archive.ingest.sources.detection
archive.ingest.duplicates    archive.ingest.keeping.duplicates
archive.ingest.gathering     archive.ingest.keeping.gathering
archive.ingest.groups        archive.ingest.dating.groups
archive.ingest.guessing.clock archive.ingest.guessing.clock archive.ingest.guessing.fractions
archive.ingest.inputs        archive.ingest.sources.inputs
archive.ingest.keeper        archive.ingest.keeping.keeper
archive.ingest.layouts       archive.ingest.dating.layouts
archive.ingest.plausibility  archive.ingest.dating.plausibility
archive.ingest.readers.raw   archive.ingest.readers.raw archive.ingest.packets archive.ingest.dating.dater
archive.ingest.sample        archive.ingest.sources.sample
archive.ingest.stamping      archive.ingest.dating.dater
archive.ingest.stretches     archive.ingest.keeping.stretches
archive.inputs               archive.ingest.sources.inputs archive.ingest.report archive.ingest.quarantine
archive.integrity            archive.upkeep.integrity
archive.job                  archive.ingest.job
archive.listing              archive.query.listing
archive.packets              archive.ingest.dating.describing archive.ingest.dating.calendars
archive.query                archive.query.question
archive.readers              archive.ingest.readers
archive.readers.chdo         archive.ingest.readers.chdo
archive.readers.commands     archive.ingest.readers.commands
archive.readers.headed       archive.ingest.readers.headed
archive.readers.pds          archive.ingest.readers.pds
archive.readers.raw          archive.ingest.readers.raw
archive.retention            archive.upkeep.retention
archive.query.retrieval      archive.query.retrieval archive.query.summing
archive.query.telemetry      archive.query.telemetry archive.query.summing
archive.retrieval            archive.query.retrieval
archive.scan                 archive.storage.scan
archive.segment              archive.storage.segment
archive.snapshot             archive.storage.snapshot
archive.storage.store        archive.storage.store archive.storage.turn
archive.store                archive.storage.store
archive.telemetry            archive.query.telemetry
archive.verification         archive.query.verification
cli.accounts                 cli.account
cli.archive                  cli.ingest cli.export
cli.daemon                   cli.serve.daemon
cli.demo                     cli.demo.tour cli.demo.simulation
cli.holdings                 cli.catalogue cli.auxiliary cli.correlation
cli.inspection               cli.inspect.files
cli.inspection_nasa          cli.inspect.nasa
cli.media                    cli.rdm
cli.operation                cli.serve cli.status cli.requests
cli.setup                    cli.init cli.check cli.demo
cli.tools                    cli.inspect
cli.upkeep                   cli.archive cli.backup
formats.auxname              formats.esa.auxname
formats.captures             formats.wrappers.captures
formats.chdo                 formats.nasa.chdo
formats.command              formats.esa.command
formats.commandtable         formats.esa.commandtable
formats.construction         formats.nasa.construction
formats.containers           formats.wrappers.containers
formats.correlation          formats.esa.correlation
formats.ddsheader            formats.esa.ddsheader
formats.edosmessages         formats.nasa.edosmessages
formats.framing              formats.framing.chunks
formats.gzipmembers          formats.wrappers.gzipmembers
formats.hextext              formats.wrappers.hextext
formats.kiss                 formats.wrappers.kiss
formats.packetframing        formats.framing.packets
formats.pb5                  formats.nasa.pb5
formats.pic                  formats.esa.pic
formats.printout             formats.esa.printout
formats.pvl                  formats.ccsds.pvl
formats.recordframing        formats.framing.records
formats.sfdu                 formats.ccsds.sfdu
formats.spacepacket          formats.ccsds.spacepacket
formats.timecodes            formats.ccsds.timecodes
service.admission            service.requests.admission
service.answer               service.requests.answer
service.backup               service.backups.making service.backups.restoring service.backups.manifest
service.direct               service.requests.direct
service.estimate             service.requests.estimate service.exploring.timelines
service.expiry               service.upkeep.expiry
service.export               service.requests.export
service.holdings             service.exploring.holdings
service.log                  service.requests.history
service.logs                 service.loglines
service.queue                service.queue.leases
service.quota                service.queue.quota
service.receipts             service.schedules.receipts
service.requests.browsing    service.exploring.browsing
service.requests.datasets    service.exploring.datasets
service.requests.holdings    service.exploring.holdings
service.requests.packetlist  service.exploring.packetlist
service.requests.parameters  service.exploring.parameters
service.requests.timelines   service.exploring.timelines
service.rules                service.requests.rules
service.scheduler            service.upkeep.timers
service.schedules            service.schedules.firing service.schedules.progress
service.status               service.upkeep.status
service.templates            service.schedules.templates
service.throttle             service.access.throttle
service.ticket               service.queue.ticket
service.tokens               service.access.tokens
service.upkeep.backup        service.backups.making service.backups.restoring service.backups.manifest
service.upkeep.recovery      service.backups.recovery
service.volumes              service.schedules.volumes
service.worker               service.requests.worker
service.workers              service.requests.dispatch
web.account_pages            web.pages.account
web.api                      web.api.requests web.api.packets web.api.holdings
web.archive_pages            web.pages.archive
web.following                web.api.following
web.hapi                     web.api.hapi
web.monitoring               web.api.monitoring
web.openapi                  web.api.openapi
web.operator_pages           web.pages.operator
web.parameters               web.api.parameters web.pages.parameters
web.request_form             web.pages.request_form
web.request_pages            web.pages.requests web.pages.request_form
"""


def _read_table() -> dict[str, list[str]]:
    moves = {}
    for line in _TABLE.strip().splitlines():
        old, *successors = line.split()
        moves[_ROOT + old] = [_ROOT + name for name in successors]
    return moves


MOVES = _read_table()
"""Each old module, and the one or more that hold what it held."""

RENAMED = {
    "Arrival": ("archive.storage.turn", "Turn"),
    "Folder": ("links.pacing", "FoldPacer"),
    "Frames": ("formats.framing.chunks", "Slices"),
    "frames": ("formats.framing.chunks", "read_slices"),
}
"""Old names of classes and functions, each with its module and its name today. That module has `former_names` too."""

_STILL_IN_USE = (
    "archive.ingest",
    "archive.ingest.correlations",
    "archive.ingest.dating",
    "archive.ingest.guessing.clock",
    "archive.ingest.readers.raw",
    "archive.query",
    "archive.query.retrieval",
    "archive.query.telemetry",
    "archive.storage.store",
    "cli.archive",
    "cli.demo",
    "formats.framing",
    "service.queue",
    "service.schedules",
    "web.api",
)
"""Old names that a package or another module has now. Each of these sets its `__getattr__` to `former_names`."""


def former_names(old: str) -> Callable[[str], Any]:
    """Return a module's `__getattr__`, which looks for a name where the old module's contents are now."""

    def find(name: str) -> Any:
        # Python asks here before it imports a package's own module, and that must not load the successors.
        if not name.startswith("__") and not _is_module(old, name):
            for successor in map(import_module, MOVES.get(old, [old])):
                if name_today := _name_in(successor, name):
                    return vars(successor)[name_today]
        raise AttributeError(f"module {old!r} has no attribute {name!r}")

    return find


def _name_in(module: ModuleType, old_name: str) -> str | None:
    """Return the name under which a module has what was once called `old_name`, or None if it does not have it."""
    if old_name in vars(module):
        return old_name
    if old_name in RENAMED:
        home, new_name = RENAMED[old_name]
        if module.__name__ == _ROOT + home:
            return new_name
    return None


def _is_module(package: str, name: str) -> bool:
    """Say whether a package has a module of this name, without importing it."""
    folders = vars(sys.modules[package]).get("__path__")
    return bool(folders and PathFinder.find_spec(f"{package}.{name}", folders))


class OldNames:
    """A finder and loader for `sys.meta_path`. An old name gives the moved module itself, not a copy."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in MOVES or name.removeprefix(_ROOT) in _STILL_IN_USE:
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]  # importlib.abc, for its Loader, is slow to import

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make its usual empty module."""

    def exec_module(self, module: ModuleType) -> None:
        """Put the only successor in the old module's place, or make the old module look in each of several."""
        successors = MOVES[module.__name__]
        if len(successors) == 1:
            sys.modules[module.__name__] = import_module(successors[0])
        else:
            vars(module)["__getattr__"] = former_names(module.__name__)
