"""The operator's direct extract, and the plain forms in which records can leave."""

from pathlib import Path

from dds_server.config.settings import Account
from dds_server.dialects import dialect
from dds_server.dialects.protocol import Context
from dds_server.errors import UsageError
from dds_server.files import replacing
from dds_server.model.filters import window
from dds_server.model.request import Request
from dds_server.model.source import MAIN_TIME, Source
from dds_server.service.answer import answer, query_of
from dds_server.service.core import Service

FORMATS = ("dds", "raw", "sfdu")


def window_request(dialect: str, source: Source, since: int | None, before: int | None, envelope: bool) -> Request:
    tree = window(since, before, MAIN_TIME[source.kind])
    return Request(dialect, source.data_type, source.name, source.spacecraft, filter=tree, envelope=envelope)


def export(
    service: Service, source: Source, since: int | None, before: int | None, format: str, out: Path
) -> tuple[int, list[Path]]:
    """The number of records, and the files written."""
    if format not in FORMATS:
        raise UsageError(f"--format: {format} is none of {', '.join(FORMATS)}")
    config, now = service.config(), service.clock()
    request = window_request(config.profile.dialect, source, since, before, format == "sfdu")
    with answer(service.store, config, request, query_of(request, source, now), request.envelope) as result:
        files = dialect(request.dialect).respond(request, result, Context(config.profile, "operator", Account(), now))
        with replacing(out) as file:
            file.writelines(result.bare() if format == "raw" and result.bare else files[0].chunks())
        return result.count, [out]
