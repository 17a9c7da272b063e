"""Who may use the drop-box, in the form that pyftpdlib asks for."""

import logging
from typing import Any

from pyftpdlib.exceptions import AuthenticationFailed

from dds_server.config.loading import LiveConfig
from dds_server.service.access.throttle import Throttle

_WRITE = "elwadf"  # change folder, list, store, append, delete, rename
_READ = "r"

log = logging.getLogger(__name__)


class Logins:
    def __init__(self, config: LiveConfig) -> None:
        self._config = config
        self._throttle = Throttle()

    def name(self, typed: str) -> str | None:
        """Find the account or shared login that a typed name means, in any case."""
        settings = self._config().settings
        logins = (*settings.accounts, *settings.ftp.shared_logins)
        return next((name for name in logins if name.lower() == typed.strip().lower()), None)

    def validate_authentication(self, username: str, password: str, handler: Any) -> None:
        settings = self._config().settings
        name = self.name(username) or ""
        login = settings.accounts.get(name) or settings.ftp.shared_logins.get(name)
        stored_hash = login.password if login else None
        if fault := self._throttle.check(handler.remote_ip, name, stored_hash, password):
            raise AuthenticationFailed(fault)
        handler.proven_hash = stored_hash
        if not self.get_perms(name):
            log.warning("the disabled account %s tried to log in from %s", name, handler.remote_ip)
            raise AuthenticationFailed("Access disabled; ask the operator.")

    def still_holds(self, username: str, proven_hash: str | None) -> bool:
        """Say whether a session that logged in against this hash may go on."""
        settings = self._config().settings
        login = settings.accounts.get(username) or settings.ftp.shared_logins.get(username)
        return login is not None and login.password == proven_hash and bool(self.get_perms(username))

    def get_perms(self, username: str) -> str:
        settings = self._config().settings
        if username in settings.ftp.shared_logins:
            return _WRITE
        account = settings.accounts.get(username)
        return _WRITE + _READ if account and account.enabled else ""

    def has_perm(self, username: str, perm: str, path: str | None = None) -> bool:
        return perm in self.get_perms(username)

    def get_home_dir(self, username: str) -> str:
        shared = self._config().settings.ftp.shared_logins.get(self.name(username) or "")
        return shared.home if shared else "/"

    def get_msg_login(self, username: str) -> str:
        return "Logged in."

    def get_msg_quit(self, username: str) -> str:
        return "Goodbye."

    def impersonate_user(self, username: str, password: str) -> None:
        """All logins are served as the process's own user."""

    def terminate_impersonation(self, username: str) -> None:
        """See impersonate_user."""
