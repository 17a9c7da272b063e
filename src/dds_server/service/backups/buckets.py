"""Backups in an S3 bucket. Each file is stored once, under its digest, and a backup is a manifest that names them.

docs/storage.md gives the layout.
"""

import hashlib
import random
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

from dds_server.archive.storage.lists import SEGMENTS, folder_of
from dds_server.config.settings import Target
from dds_server.delivery.s3 import Bucket
from dds_server.errors import DdsError, DeliveryError
from dds_server.files import blocks, make_folder, require_space
from dds_server.formats.text import format_size
from dds_server.service.backups.checking import BackupCheck, Contents
from dds_server.service.backups.making import back_up
from dds_server.service.backups.manifest import (
    DATA,
    MANIFEST,
    SPARE,
    TABLES,
    Backup,
    Manifest,
    Succession,
    digest_of,
    unpack_manifest,
    write_file,
)
from dds_server.service.backups.series import NAME, Listing, Member, Tell, names_from
from dds_server.service.core import Service

OBJECTS = "objects"
STAGE = "backup-stage"
"""The subfolder of the data folder in which a backup is put together."""
REREAD_AT_LEAST = 256 << 20
REREAD_SHARE = 30
"""Of the objects that it shares with earlier ones, a backup reads so many octets or one part in so many, at random."""
ORPHANS_STAY = timedelta(days=7)

_DIGEST = re.compile(r"[0-9a-f]{64}")
_IDENTITY = re.compile(r"[0-9a-f]+-[0-9a-f]+")
_MANIFESTS = (SPARE, MANIFEST), (MANIFEST,)
"""The paths of a backup's two manifests, in the order in which they are written."""
_TIMEOUT = 60
_RETRIES = 3


class BucketSeries:
    """A Series in a bucket. Below the prefix, each installation has a folder with its objects and its backups."""

    def __init__(self, target: Target) -> None:
        """Open the target's address, which may be that of the series, of one installation, or of one backup."""
        self._bucket = Bucket(target, _TIMEOUT, _RETRIES)
        self._target = target
        self._address = target.url.rstrip("/")

    def listing(self) -> Listing:
        found = Listing()
        for place in self._places():
            try:
                if member := self._member(place):
                    found.members.append(member)
            except DeliveryError:
                raise
            except DdsError as error:
                found.unreadable["/".join([self._address, *place])] = str(error)
        return found

    def _places(self) -> list[list[str]]:
        """List the paths below the address at which there may be a backup."""
        if NAME.fullmatch(self._address.rpartition("/")[2]):
            return [[]]
        identities = [folder for folder in self._bucket.folders([]) if _IDENTITY.fullmatch(folder)]
        places = [[name] for name in self._names_in([])]
        for identity in identities:
            places += [[identity, name] for name in self._names_in([identity])]
        return places

    def _names_in(self, owner: Sequence[str]) -> list[str]:
        return [name for name in self._bucket.folders(owner) if NAME.fullmatch(name)]

    def _member(self, place: Sequence[str]) -> Member | None:
        """Read a backup's manifest. Returns None if there is none, and raises if none can be used."""
        address = "/".join([self._address, *place])
        sizes = self._bucket.sizes(place)
        present = [path for path in _MANIFESTS if "/".join(path) in sizes]
        for path in present:
            content = b"".join(self._bucket.get([*place, *path], sizes["/".join(path)]))
            if manifest := unpack_manifest(content, address):
                return Member(address, manifest)
        if present:
            raise DdsError(f"{address} has no sound manifest; delete that folder")
        return None

    def _installation(self, address: str) -> "_Installation":
        return _Installation(self._target.model_copy(update={"url": address}))

    def _folder_of(self, member: Member) -> "_Installation":
        return self._installation(member.address.rpartition("/")[0])

    def add(self, service: Service, time: int, succession: Succession, tell: Tell) -> Member:
        shutil.rmtree(service.data_dir / STAGE, ignore_errors=True)
        stage = service.data_dir / STAGE / succession.token  # a node that has lost its lock may still be at work
        reserve = service.config().settings.limits.min_free_space
        try:
            back_up(service, stage, tell, reserve=reserve, in_passing=True, succession=succession)
            manifest = Backup(stage).manifest
            address = f"{self._address}/{manifest.identity}"
            name = self._installation(address).upload(stage, time, manifest, tell)
        finally:
            shutil.rmtree(stage, ignore_errors=True)
            with suppress(OSError):
                stage.parent.rmdir()
        return Member(f"{address}/{name}", manifest)

    def remove(self, members: Sequence[Member], identity: str) -> None:
        """Delete their manifests, and then the objects that only they have named.

        An object that no manifest has named may be of a backup under way, by another node or by a copy of the
        installation. It goes only when it is so old that its backup must have failed.
        """
        stored = [one for one in self._bucket.objects([identity, OBJECTS]) if _DIGEST.fullmatch(one.path)]
        for member in members:
            for path in _MANIFESTS:
                self._bucket.delete([identity, member.name, *path])
        released = {digest for member in members for digest in member.manifest.files.values()}
        needed = self._needed_by(identity)
        if not (stored and needed):
            return
        newest = max(one.modified for one in stored)
        for one in stored:
            if one.path in needed:
                continue
            is_old = one.modified + ORPHANS_STAY <= newest
            if one.path in released or is_old:
                self._bucket.delete([identity, OBJECTS, one.path])

    def _needed_by(self, identity: str) -> set[str | None]:
        """Collect the digests that an installation's backups name."""
        needed: set[str | None] = set()
        for name in self._names_in([identity]):
            if member := self._member([identity, name]):
                needed.update(member.manifest.files.values())
        return needed

    def lacking(self, address: str) -> list[str]:
        *_, identity, name = address.split("/")
        member = self._member([identity, name])
        if member is None:
            raise DdsError("it is gone")
        stored = self._bucket.sizes([identity, OBJECTS])
        return [path for path, digest in member.manifest.files.items() if digest not in stored]

    def check(self, member: Member) -> BackupCheck:
        return self._folder_of(member).check(member)

    def download(self, member: Member, folder: Path) -> None:
        self._folder_of(member).download(member.manifest, folder)


class _Installation:
    """One installation's folder in the bucket."""

    def __init__(self, target: Target) -> None:
        self._bucket = Bucket(target, _TIMEOUT, _RETRIES)
        self._sizes = self._bucket.sizes([OBJECTS])
        """The size of each object, by its digest."""

    def _content(self, digest: str) -> Iterator[bytes]:
        return self._bucket.get([OBJECTS, digest], self._sizes[digest])

    def _is_sound(self, digest: str) -> bool:
        """Say whether an object is there, and has the digest that names it."""
        if digest not in self._sizes:
            return False
        hasher = hashlib.sha256()
        for chunk in self._content(digest):
            hasher.update(chunk)
        return hasher.hexdigest() == digest

    def upload(self, folder: Path, time: int, manifest: Manifest, tell: Tell) -> str:
        """Upload what the bucket lacks of a backup, read that back, and then upload the manifest. Returns its name."""
        files = {digest: folder / path for path, digest in manifest.files.items() if digest}
        shared = [digest for digest, path in files.items() if self._sizes.get(digest) == path.stat().st_size]
        if damaged := self._damaged_among(shared):
            tell(f"{len(damaged)} objects of earlier backups were damaged in the bucket, and are uploaded again.")
        new = (files.keys() - set(shared)) | damaged
        for digest in new:
            self._put(digest, files[digest])
        name = next(name for name in names_from(time) if not self._bucket.sizes([name]))
        self._put_manifests(name, manifest.pack())
        for digest in files.keys() - self._bucket.sizes([OBJECTS]).keys():  # another's `keep` took it meanwhile
            self._put(digest, files[digest])
        size = format_size(sum(self._sizes[digest] for digest in new))
        tell(f"Uploaded {len(new)} objects, {size}; {len(files) - len(new)} were there already.")
        return name

    def _put_manifests(self, name: str, content: bytes) -> None:
        for path in _MANIFESTS:
            self._bucket.put([name, *path], [content], lambda: None, len(content))
            if b"".join(self._bucket.get([name, *path], len(content))) != content:
                raise DdsError("the manifest did not read back from the bucket as it was sent")

    def _put(self, digest: str, path: Path) -> None:
        self._sizes[digest] = path.stat().st_size
        self._bucket.put([OBJECTS, digest], blocks(path), lambda: None, self._sizes[digest])
        if not self._is_sound(digest):
            self._bucket.delete([OBJECTS, digest])
            raise DdsError(f"{path.name} did not read back from the bucket as it was sent")

    def _damaged_among(self, digests: list[str]) -> set[str]:
        """Find damaged objects among these. It reads a sample, and all of them if that has a damaged one."""
        to_read = max(REREAD_AT_LEAST, sum(self._sizes[digest] for digest in digests) // REREAD_SHARE)
        damaged: set[str] = set()
        for digest in random.sample(digests, len(digests)):
            if to_read <= 0 and not damaged:
                break
            to_read -= self._sizes[digest]
            if not self._is_sound(digest):
                damaged.add(digest)
        return damaged

    def check(self, member: Member) -> BackupCheck:
        """Read each object against its digest. What the files hold was checked before they were uploaded."""
        files = {name: digest for name, digest in member.manifest.files.items() if digest}
        unsound = {digest for digest in set(files.values()) if not self._is_sound(digest)}
        faults = []
        for name, digest in files.items():
            if digest in unsound:
                state = "damaged" if digest in self._sizes else "missing"
                faults.append(f"{name} is {state}")
        faults += self._faults_of_manifests(member)
        faults += [f"when the backup was made, {fault}" for fault in member.manifest.faults]
        if files[TABLES] in unsound:
            return BackupCheck(len(files), 0, faults)
        listed = self._contents(files[TABLES]).files.values()
        sound = {name for name, digest in files.items() if digest not in unsound}
        segments = [file for file in listed if folder_of(file.name) == SEGMENTS and f"{DATA}/{file.path}" in sound]
        return BackupCheck(len(files), sum(file.count for file in segments), faults)

    def _faults_of_manifests(self, member: Member) -> Iterator[str]:
        name = member.name
        sizes = self._bucket.sizes([name])
        for path in _MANIFESTS:
            size = sizes.get("/".join(path))
            if not size or not unpack_manifest(b"".join(self._bucket.get([name, *path], size)), member.address):
                yield f"{'/'.join(path)} is damaged or missing"

    def _contents(self, digest: str) -> Contents:
        with tempfile.TemporaryDirectory(prefix="dds-") as folder:
            write_file(Path(folder, TABLES), self._content(digest))
            return Contents.of(Path(folder, TABLES))

    def download(self, manifest: Manifest, folder: Path) -> None:
        """Make a backup's folder, or complete it. What is damaged or missing stays so, for a restore to name."""
        make_folder(folder).chmod(0o700)
        held = {name: digest for name, digest in manifest.files.items() if digest and digest in self._sizes}
        lacking = {name: digest for name, digest in held.items() if digest_of(folder / name) != digest}
        require_space(folder, sum(self._sizes[digest] for digest in lacking.values()), 0)
        for name, digest in lacking.items():
            write_file(folder / name, self._content(digest))
        for path in _MANIFESTS:
            write_file(folder.joinpath(*path), [manifest.pack()])
