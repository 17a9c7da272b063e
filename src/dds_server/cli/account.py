"""`dds account` and `dds hash-password`."""

import getpass
import secrets
import sys
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

import typer

from dds_server.cli.options import ConfigFile, DryRun, Json, Yes, config_path, confirm, group, load_config
from dds_server.cli.output import as_json, say, table
from dds_server.errors import ConfigError, UsageError
from dds_server.formats.text import decode
from dds_server.model.refusal import Refusal

app = typer.Typer()
account = group("Edit the accounts in dds.toml, keeping its comments.")
app.add_typer(account, name="account")

Name = Annotated[str, typer.Argument(help="The account's name, which is also its login.")]
Target = Annotated[
    str | None, typer.Option(metavar="URL", help="Where responses go: a folder, or an ftp, ftps or sftp URL.")
]
PasswordVariable = Annotated[
    str | None, typer.Option(metavar="NAME", help="The environment variable that holds the target's password.")
]


def _ask(*prompts: str) -> list[str]:
    """Read a password for each prompt. It is typed twice at a terminal, and is else a line of standard input."""
    from dds_server.config.passwords import MAX_LENGTH

    if sys.stdin.isatty():
        answers = []
        for prompt in prompts:
            answers.append(getpass.getpass(f"{prompt}: "))
            if answers[-1] and getpass.getpass("Again: ") != answers[-1]:
                raise UsageError("the two do not match; nothing is changed")
    else:
        answers = decode(sys.stdin.buffer.read(1 << 16)).split("\n")[: len(prompts)]
        while len(answers) < len(prompts):
            answers.append("")
    if any(len(answer) > MAX_LENGTH for answer in answers):
        raise UsageError(f"a password may have {MAX_LENGTH} characters at most")
    return answers


def _hash_of_one(prompt: str) -> str:
    from dds_server.config.passwords import hash_password

    (password,) = _ask(prompt)
    if not password:
        raise UsageError("the password is empty")
    return hash_password(password)


def _url_of(target: str) -> str:
    """Read --target, which is a URL or a folder."""
    from dds_server.config.targets import looks_remote

    if "://" in target:
        return target
    if looks_remote(target):
        raise UsageError("--target: write a server as a URL, such as sftp://user@host/folder")
    return Path(target).absolute().as_uri()


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


@app.command("hash-password")
def hash_password_command(config: Annotated[Path | None, typer.Option(hidden=True)] = None) -> None:
    """Print a password's hash. It is read from the terminal or standard input."""
    say(_hash_of_one("Password"))


@account.command()
def add(
    name: Name,
    sources: Annotated[str, typer.Option(metavar="LIST", help="What it may ask for, such as 256-271,-1,CMDH.")] = "*",
    quota: Annotated[
        str | None,
        typer.Option("--quota", "--daily-quota", metavar="SIZE", help='Per UTC day, such as "20 MB".'),
    ] = None,
    target: Target = None,
    target_password_env: PasswordVariable = None,
    operator: Annotated[bool, typer.Option("--operator", help="May see and retry every account's requests.")] = False,
    config: ConfigFile = None,
) -> None:
    """Add an account.

    It asks for the login password, and then for the password that goes inside request files. In a script, give them
    as two lines on standard input. If one is empty, it is generated and shown once.
    """
    from dds_server.config.editing import add_account
    from dds_server.config.passwords import hash_password

    path = config_path(config)
    home = {"url": _url_of(target)} if target else {}
    typed_login, typed_request = _ask(
        "Login password (empty to generate one)", "Request password (empty to generate one)"
    )
    login = typed_login or secrets.token_urlsafe(12)
    request = typed_request or secrets.token_urlsafe(12)
    keys: dict[str, Any] = {
        "password": hash_password(login),
        "request_password": hash_password(request.strip()),
        "sources": _words(sources),
    }
    if quota:
        keys["daily_quota"] = quota
    if operator:
        keys["operator"] = True
    added = f"Added {name}, with the sources {sources}"
    if target:
        if target_password_env:
            home["password_env"] = target_password_env
        keys |= {"default_target": "home", "targets": {"home": home}}
        added += f" and the target {home['url']}"
    add_account(path, name, keys)
    say(f"{added}.")
    if not typed_login:
        say(f"Login password: {login}")
    if not typed_request:
        say(f"Request password: {request}")


@account.command("list")
def list_accounts(config: ConfigFile = None, json: Json = False) -> None:
    """List the accounts."""
    rows = [
        {"name": name, "targets": list(found.targets)}
        | found.model_dump(include={"enabled", "operator", "daily_quota", "sources"})
        for name, found in load_config(config).settings.accounts.items()
    ]
    if json:
        as_json(rows)
    else:
        table(rows, ["name", "enabled", "operator", "daily_quota", "sources", "targets"], "There are no accounts.")


def _update(config: Path | None, name: str, done: str, **keys: Any) -> None:
    from dds_server.config.editing import update_account

    update_account(config_path(config), name, keys)
    say(f"{name} {done}.")


@account.command("set")
def set_keys(
    name: Name,
    sources: Annotated[str | None, typer.Option(metavar="LIST", help="All that it may ask for from now on.")] = None,
    quota: Annotated[
        str | None,
        typer.Option("--quota", "--daily-quota", metavar="SIZE", help='Per UTC day, such as "20 MB"; or none.'),
    ] = None,
    target: Target = None,
    target_password_env: PasswordVariable = None,
    operator: Annotated[
        bool | None, typer.Option("--operator/--no-operator", help="Whether it may see every account's requests.")
    ] = None,
    config: ConfigFile = None,
) -> None:
    """Change an account. What is not given stays as it is, but another server is not sent the old one's password."""
    from dds_server.config.editing import update_account

    keys: dict[str, Any] = {}
    if operator is not None:
        keys["operator"] = operator
    if sources is not None:
        keys["sources"] = _words(sources)
    if quota is not None:
        keys["daily_quota"] = None if quota.strip().lower() == "none" else quota
    home: dict[str, Any] = {"url": _url_of(target)} if target else {}
    if target_password_env or (target and _is_another_server(config, name, home["url"])):
        home |= {"password": None, "password_file": None, "password_env": target_password_env}
    if not keys and not home:
        raise UsageError("give at least one of --sources, --quota, --target, --target-password-env and --operator")
    update_account(config_path(config), name, keys, home)
    say(f"{name} is changed.")


def _is_another_server(config: Path | None, name: str, url: str) -> bool:
    """Say whether a URL has another scheme, user or host than the account's default target. In doubt, it has."""
    loaded = load_config(config)
    found = loaded.account(loaded.account_name(name))
    if found is None:
        return True
    try:
        _, old = found.target(None)
        new = urlsplit(url)
    except (Refusal, ValueError):
        return True
    return old.parts.scheme != new.scheme or old.parts.netloc != new.netloc


@account.command()
def remove(name: Name, dry_run: DryRun = False, yes: Yes = False, config: ConfigFile = None) -> None:
    """Remove an account. Its logins and tokens end, and its requests stay in the log under its name."""
    from dds_server.config.editing import remove_account

    path = config_path(config)
    try:
        remove_account(path, name, dry_run=True)
    except ConfigError as error:
        raise ConfigError(f"{name} is not removed, since that would leave these faults:", *error.faults) from None
    confirm(f"Remove the account {name}?", yes or dry_run)
    remove_account(path, name, dry_run)
    say(f"{name} {'would be' if dry_run else 'is'} removed.")


@account.command()
def passwd(
    name: Name,
    request: Annotated[
        bool, typer.Option("--request", help="Change the password that requests carry instead.")
    ] = False,
    config: ConfigFile = None,
) -> None:
    """Change an account's password. A new login password ends its web sessions and tokens."""
    key = "request_password" if request else "password"
    _update(config, name, "has its new password", **{key: _hash_of_one("New password")})


@account.command()
def disable(name: Name, config: ConfigFile = None) -> None:
    """Stop an account's logins and tokens. Its requests are answered with an error."""
    _update(config, name, "is disabled", enabled=False)


@account.command()
def enable(name: Name, config: ConfigFile = None) -> None:
    """Let a disabled account in again."""
    _update(config, name, "is enabled", enabled=True)
