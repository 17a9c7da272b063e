"""The response that both ESA dialects share: acknowledgement, catalogue and data in one SFDU, perhaps zipped."""

from dds_server.config.profile import Profile
from dds_server.dialects.protocol import Context
from dds_server.formats.ccsds.sfdu import ENVELOPE, Label, wrap
from dds_server.formats.zipstream import zipped
from dds_server.model.refusal import Reason, Refusal
from dds_server.model.request import Request
from dds_server.model.result import Payload, ResponseFile, Result

NO_ERROR = "NO ERROR"
ZIP_SUFFIX = "Z"

_CATALOGUE = "D004"
_ACKNOWLEDGEMENT = "D005"


def data_sfdu(profile: Profile, acknowledgement: bytes, catalogue: bytes, result: Result, delimitation: str) -> Payload:
    value = result.payload.after(
        wrap(profile.adid(_ACKNOWLEDGEMENT), "V", acknowledgement, delimitation)
        + wrap(profile.adid(_CATALOGUE), "K", catalogue, delimitation)
        + Label(result.source.adid, "I", result.payload.size, delimitation).pack()
    )
    return value.after(Label(ENVELOPE, "Z", value.size, delimitation).pack())


def error_sfdu(profile: Profile, acknowledgement: bytes, delimitation: str) -> Payload:
    value = wrap(profile.adid(_ACKNOWLEDGEMENT), "V", acknowledgement, delimitation)
    return Payload.of(wrap(ENVELOPE, "Z", value, delimitation))


def filename(request: Request) -> str:
    """Return the response's name before compression."""
    return request.destination.filename if request.destination else request.echo.get("filename", "response")


def name_suffix(request: Request) -> str:
    """Return what compression adds to the response's name."""
    return ZIP_SUFFIX if request.compress else ""


def delivered_name(request: Request) -> str:
    return filename(request) + name_suffix(request)


def response_file(request: Request, payload: Payload, now: int) -> ResponseFile:
    if not request.compress:
        return ResponseFile(filename(request), payload.chunks, size=payload.size)
    return ResponseFile(delivered_name(request), lambda: zipped(filename(request), payload.size, now, payload.chunks()))


def error_files(request: Request, refusal: Refusal, sfdu: Payload, context: Context) -> list[ResponseFile]:
    """Choose the files that tell of a refusal: the SFDU under the response's own name, or under that name with .err."""
    if context.undeliverable:
        return [ResponseFile(filename(request) + ".err", sfdu.chunks)]
    if request.envelope or context.account.errors == "same-name":
        return [response_file(request, sfdu, context.now)]
    # A script that asked for bare packets would parse the SFDU as packets; it takes an empty file for no data.
    files = [ResponseFile(filename(request) + ".err", sfdu.chunks)]
    if refusal.reason in (Reason.NO_DATA, Reason.NO_CATALOGUE):
        files.append(response_file(request, Payload.of(b""), context.now))
    return files
