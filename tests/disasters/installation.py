"""An installation that can be struck by a disaster, and then be put back as it was.

Every copy has the same paths and the same database name, since its backups' configuration names them.
"""

import shutil
import tomllib
import traceback

import tomlkit

from tests.disasters.model import COMMANDS, CONTENTS, CORRELATIONS, EPOCH_CORRECTION, FILES, Key
from tests.disasters.verdict import WrongOutcomeError
from tests.support.site import dds
from tests.support.wire import ROSETTA_EPOCH, iso

DATABASE = "archive"


def profile_text(shift):
    return f'extends = "rosetta"\n[packets]\ntime = {{ epoch = {iso(ROSETTA_EPOCH + shift).removesuffix("Z")} }}\n'


def files_in(folder):
    """List the files under a folder, by their paths within it."""
    return sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())


def remove_folder(folder):
    if folder.exists():
        shutil.rmtree(folder)


class Installation:
    def __init__(self, folder, postgresql=None):
        self.postgresql = postgresql
        self.saved = folder / "saved"
        self.machine = folder / "machine"
        self.home = self.machine / "home"
        self.config = self.home / "dds.toml"
        self.data = self.home / "data"
        self.profile = self.machine / "profiles" / "mission.toml"
        self.log = []
        """Each command that was run, with its status and what it wrote to standard error."""

    def dds(self, *arguments):
        """Run a command, whatever its status. A traceback is a wrong outcome."""
        line = " ".join(map(str, arguments)).replace(f"{self.machine}/", "")
        try:
            outcome = dds("--config", self.config, *arguments, status=None)
        except Exception as error:
            self.log.append(f"dds {line}\n{traceback.format_exc()}")
            place = traceback.extract_tb(error.__traceback__)[-1]
            raise WrongOutcomeError(f"traceback in `dds {line}`: {error!r} in {place.name}") from None
        self.log.append(f"dds {line} -> {outcome.status}\n{outcome.err}".strip())
        if "Traceback" in outcome.err:
            raise WrongOutcomeError(f"`dds {line}` logs a traceback")
        return outcome

    def must(self, *arguments):
        """Run a command that has no reason to fail."""
        outcome = self.dds(*arguments)
        if outcome.status:
            raise WrongOutcomeError(f"with no fault, {' '.join(self.log[-1].split())}")
        return outcome

    def configure(self, profile=None, **tables):
        """Write dds.toml and the first profile."""
        profile = profile or self.profile
        profile.parent.mkdir(parents=True, exist_ok=True)
        profile.write_text(profile_text(0))
        server = {"mission": str(profile)}
        if profile.parent == self.home:
            server["mission"] = profile.name
        if self.postgresql:
            server["database"] = self.postgresql.url(DATABASE)
        self.home.mkdir(parents=True, exist_ok=True)
        self.config.write_text(tomlkit.dumps({"server": server} | tables))

    def has_profile(self):
        return self.config.exists() and self._named_profile().exists()

    def edit_profile(self):
        """Correct the epoch."""
        self._named_profile().write_text(profile_text(EPOCH_CORRECTION))

    def command_for(self, delivery):
        """Write a delivery's file, and return the arguments that take it in."""
        path = self.machine / "inputs" / delivery.name
        path.parent.mkdir(exist_ok=True)
        key, value = next(iter(delivery.items.items()))
        if key.source == CORRELATIONS:
            return ["correlation", "add", "--valid-from", key.name, "--gradient", value[0], "--offset", value[1]]
        if key.source == FILES:
            path.write_bytes(delivery.items[Key(CONTENTS, key.name)])
            return ["aux", "add", path, "--valid-from", value[0], "--valid-until", value[1]]
        if key.source == COMMANDS:
            path.write_bytes(b"".join(delivery.items.values()))
            return ["ingest", path, "--json"]
        path.write_bytes(b"".join(packet.octets for packet in delivery.items.values()))
        return ["ingest", path, "--station", value.station, "--json"]

    def lose_database(self):
        if self.postgresql:
            self._copy_postgresql("template0", DATABASE)
        for path in self.data.glob("dds.sqlite*"):
            path.unlink()

    def lose_archive(self):
        """Leave only the configuration."""
        self.lose_database()
        remove_folder(self.data)

    def lose_machine(self):
        """Leave only the backups and an empty folder."""
        self.lose_database()
        remove_folder(self.profile.parent)
        remove_folder(self.home)
        self.home.mkdir()

    def copy_database(self, name):
        if self.postgresql:
            self._copy_postgresql(DATABASE, name)
        else:
            shutil.copy(self.data / "dds.sqlite", self._sqlite_copy(name))

    def put_back_database(self, name):
        if self.postgresql:
            self._copy_postgresql(name, DATABASE)
        else:
            self.lose_database()
            shutil.copy(self._sqlite_copy(name), self.data / "dds.sqlite")

    def save(self):
        shutil.copytree(self.machine, self.saved)
        if self.postgresql:
            self.copy_database("saved")

    def reset(self):
        """Go back to the saved state."""
        self.log.clear()
        remove_folder(self.machine)
        shutil.copytree(self.saved, self.machine)
        if self.postgresql:
            self.put_back_database("saved")

    def restart_postgresql(self):
        self.postgresql.stop()
        self.postgresql.start()

    def end_sessions(self):
        """Do to the clients what a restart does, in less time."""
        sessions = f"pg_stat_activity WHERE datname = '{DATABASE}'"
        self.postgresql.execute(f"SELECT pg_terminate_backend(pid, 5000) FROM {sessions}")

    def _named_profile(self):
        """A restore may have pointed dds.toml at another file."""
        return self.home / tomllib.loads(self.config.read_text())["server"]["mission"]

    def _sqlite_copy(self, name):
        return self.machine / f"{name}.sqlite"

    def _copy_postgresql(self, original, copy):
        self.postgresql.execute(f"DROP DATABASE IF EXISTS {copy} WITH (FORCE)")
        self.postgresql.create(copy, template=original)
