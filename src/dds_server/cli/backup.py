"""`dds backup` and `dds restore`."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dds_server.cli.options import ConfigFile, Json, chosen, load_config, open_service
from dds_server.cli.output import PARTLY, as_json, say, warn
from dds_server.errors import ConfigError, DdsError, UsageError, explain

if TYPE_CHECKING:
    from dds_server.config.loading import Config
    from dds_server.service.backups.buckets import BucketSeries
    from dds_server.service.backups.checking import BackupCheck
    from dds_server.service.backups.restoring import Restoring
    from dds_server.service.backups.series import Listing, Tell
    from dds_server.service.core import Service

app = typer.Typer()

_NO_PLACE = "name a folder or s3://BUCKET/PREFIX, or add [backup] to the configuration"
_VARIABLES = {
    "access_key_id": ["AWS_ACCESS_KEY_ID"],
    "password": ["AWS_SECRET_ACCESS_KEY"],
    "endpoint": ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"],
    "region": ["AWS_REGION", "AWS_DEFAULT_REGION"],
    "ca_file": ["AWS_CA_BUNDLE"],
}
"""Where the keys of a bucket come from, if `[backup]` does not have them."""


@app.command()
def backup(
    folder: Annotated[
        str | None,
        typer.Argument(
            metavar="[DIR]",
            help="A new or empty folder, or s3://BUCKET/PREFIX. Without it, the next backup of dds.toml's table"
            " `backup` is made now. Only what earlier backups lack is copied.",
        ),
    ] = None,
    config: ConfigFile = None,
    verify: Annotated[bool, typer.Option("--verify", help="Check the backup in DIR, without restoring it.")] = False,
    json: Json = False,
) -> None:
    """Copy the archive, the request log and the configuration. The server may be running."""
    notes: list[str] = []
    if verify:
        found = _check(folder, config, notes.append)
        _report_check(found, notes, json)
        raise typer.Exit(1 if found.faults else 0)
    with open_service(config) as service:
        place = None if folder is None else str(folder)  # a program may give a Path
        address, files, faults = _make(service, place, notes.append)
    for fault in faults:
        warn(fault)
    if json:
        as_json({"files": files, "faults": faults, "notes": notes, "backup": address})
    else:
        for line in (*notes, f"Wrote {files} files to {address}."):
            say(line)
    raise typer.Exit(PARTLY if faults else 0)


def _make(service: "Service", place: str | None, tell: "Tell") -> tuple[str, int, list[str]]:
    """Make a backup. Returns its address, its number of files and its faults."""
    from sqlalchemy.exc import DBAPIError

    from dds_server.config.targets import is_bucket
    from dds_server.service.backups import record, routine
    from dds_server.service.backups.making import back_up

    config = service.config()
    settings = config.settings.backup
    if settings and _is_configured(config, place):
        made = routine.add_by_hand(service, routine.configured_series(config), settings.to, settings.keep, tell)
    elif place is None:
        raise UsageError(_NO_PLACE)
    elif is_bucket(place):
        made = routine.add_by_hand(service, _bucket(place, config), record.ELSEWHERE, None, tell)
    else:
        started = service.clock()
        files, faults = back_up(service, Path(place), tell)
        try:
            record.note_made(service, record.ELSEWHERE, started, str(Path(place).absolute()), faults)
        except DBAPIError as error:  # a full disk is a good reason for a backup
            tell(f"It is not on record for `dds status`: {explain(error)}.")
        return place, files, faults
    return made.address, len(made.manifest.files), made.manifest.faults


def _is_configured(config: "Config", place: str | None) -> bool:
    """Say whether a place on the command line is that of `[backup]`."""
    from dds_server.config.targets import is_bucket

    assert config.settings.backup
    if place is None:
        return True
    if is_bucket(place):
        return place.rstrip("/") == config.settings.backup.to.rstrip("/")
    return Path(place).resolve() == config.backup_folder.resolve()


def _bucket(url: str, config: "Config | None") -> "BucketSeries":
    """Open a bucket with the keys of `[backup]` if that names the same one, or else with those of the environment."""
    from dds_server.config.reading import validate
    from dds_server.config.targets import Target

    keys = _keys_of_the_environment()
    is_complete = {"access_key_id", "password"} <= keys.keys() and keys.keys() & {"endpoint", "region"}
    try:
        keys = _configured_keys(url, config)
    except DdsError as error:
        if not is_complete:
            advice = "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and AWS_ENDPOINT_URL or AWS_REGION"
            raise UsageError(f"{url}: {error}; {advice}") from None
    target = validate(Target, {"url": url} | keys)
    from dds_server.service.backups.buckets import BucketSeries  # only now is it known that its extra is there

    return BucketSeries(target)


def _keys_of_the_environment() -> dict[str, Any]:
    """Read each key of a bucket from the first of its variables that is set."""
    keys = {}
    for key, names in _VARIABLES.items():
        values = [os.environ[name] for name in names if os.getenv(name)]
        if values:
            keys[key] = values[0]
    return keys


def _bucket_name(url: str) -> str:
    return url.split("/")[2]


def _configured_keys(url: str, config: "Config | None") -> dict[str, Any]:
    """Return the keys of `[backup]`. Raises if it names another bucket, or if its secret is not to be had."""
    settings = config.settings.backup if config else None
    if not settings or not settings.bucket or _bucket_name(settings.to) != _bucket_name(url):
        raise DdsError("no [backup] table has a key for this bucket")
    settings.bucket.secret()  # an interrupted restore has brought dds.toml back, but not the environment
    return settings.bucket_keys


def _config_if_any(given: Path | None) -> "Config | None":
    """Load the configuration, or return None. A new machine has none, and after a disaster it may be broken."""
    from dds_server.config.loading import load, named_path

    try:
        return load(named_path(given or chosen["config"]))
    except ConfigError:
        return None


def _of(owner: "Service | None", listing: "Listing", place: str) -> "Listing":
    """Narrow a series down to one installation's backups, if one is given."""
    from dds_server.service.backups.ownership import own_among

    if not owner:
        return listing
    own = own_among(owner, listing.members)
    if listing.members and not own:
        raise DdsError(f"{place} has no backup of this installation; name that place to check the others")
    return replace(listing, members=own)


def _one_backup(folder: Path, tell: "Tell", owner: "Service | None" = None) -> Path:
    """Return the folder itself; or, if it holds a series of backups, the newest."""
    from dds_server.service.backups.manifest import MANIFEST
    from dds_server.service.backups.series import FolderSeries, choose

    listing = _of(owner, FolderSeries(folder).listing(), str(folder))
    if (folder / MANIFEST).exists() or not (listing.members or listing.unreadable):
        return folder
    return Path(choose(listing, str(folder), tell).address)


@contextmanager
def _installation_if_any(config: "Config | None") -> Iterator["Service | None"]:
    """Open an installation that has `[backup]`. Its backups can be checked all the same if it is lost."""
    from sqlalchemy.exc import DBAPIError

    from dds_server.archive.storage.ledger import Ledger
    from dds_server.service.core import Service

    service = None
    with suppress(DdsError, DBAPIError, OSError):
        if config and config.settings.backup and Ledger(config.data_dir).path.exists():
            service = Service(config)
    with service or nullcontext():
        yield service


def _configured_place(config: "Config") -> str:
    settings = config.settings.backup
    if not settings:
        raise UsageError(_NO_PLACE)
    return settings.to if settings.bucket else str(config.backup_folder)


def _check(place: str | None, given: Path | None, tell: "Tell") -> "BackupCheck":
    """Read a backup, and let `dds status` know if it is the last whole one."""
    from dds_server.config.targets import is_bucket
    from dds_server.service.backups import record
    from dds_server.service.backups.checking import check_backup
    from dds_server.service.backups.series import choose

    config = _config_if_any(given)
    with _installation_if_any(config) as service:
        if place is None:
            owner = service
            place = _configured_place(load_config(given))
        else:
            owner = None
            place = str(place)
        if is_bucket(place):
            series = _bucket(place, config)
            member = choose(_of(owner, series.listing(), place), place, tell)
            address = member.address
            found = series.check(member)
        else:
            address = str(_one_backup(Path(place), tell, owner))
            found = check_backup(Path(address))
        if service:
            record.note_checked(service, address, found.faults)
    return found


def _report_check(found: "BackupCheck", notes: list[str], json: bool) -> None:
    for fault in found.faults:
        warn(fault)
    if json:
        as_json(vars(found) | {"notes": notes})
    else:
        for note in notes:
            say(note)
        say(f"{found.files} files checked, with {found.records} sound records; {len(found.faults)} faults")


@app.command()
def restore(
    folder: Annotated[
        str,
        typer.Argument(
            metavar="DIR",
            help="A backup. Of a folder or s3://BUCKET/PREFIX with several, the newest is taken.",
        ),
    ],
    config: ConfigFile = None,
    json: Json = False,
) -> None:
    """Bring a backup into an empty installation. Its dds.toml comes too, if there is none."""
    from dds_server.config.loading import named_path
    from dds_server.config.targets import is_bucket
    from dds_server.service.backups.restoring import restore_backup

    path = named_path(config or chosen["config"])
    if is_bucket(str(folder)):
        done = _restore_from_bucket(folder, path)
    else:
        done = restore_backup(_one_backup(Path(folder), warn), path)
    for line in (*done.faults, *done.warnings):
        warn(line)
    if json:
        as_json({"files": done.files, "faults": done.faults, "warnings": done.warnings})
    elif done.faults:
        say(f"Restored what is sound for {path}, but not all: see the {len(done.faults)} faults above.")
    else:
        say(f"Restored {done.files} files for {path}.")
        if done.rebuilt and done.kept_the_folder:
            say(f"The data folder held an archive, and all of it is taken in: {done.rebuilt.records} records in all.")
    raise typer.Exit(PARTLY if done.faults else 0)


def _restore_from_bucket(url: str, config: Path) -> "Restoring":
    """Download the backup beside the configuration, and restore that. A second try downloads only what is lacking."""
    from dds_server.service.backups.restoring import restore_backup
    from dds_server.service.backups.series import choose

    series = _bucket(url, _config_if_any(config))
    member = choose(series.listing(), url, warn)
    folder = config.absolute().parent / "-".join(["downloaded", *member.address.split("/")[-2:]])
    series.download(member, folder)
    kept = f"the downloaded backup is kept as {folder}; delete it when you no longer need it"
    try:
        done = restore_backup(folder, config)
    except DdsError:
        warn(kept)
        raise
    if done.faults or any(str(folder) in warning for warning in done.warnings):
        done.warnings.append(kept)
    else:
        shutil.rmtree(folder)
    return done
