"""Help pages in plain words, each with an example. Typer's own show Python's types and ranges."""

from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

EXAMPLES = {
    "dds": "dds demo",
    "demo": "dds demo --keep",
    "init": "dds init . --from packets.bin",
    "profile guess": "dds profile guess packets.bin --around 2024-10-07",
    "check": "dds check --targets",
    "hash-password": "dds hash-password",
    "account add": 'dds account add TEAM --sources 256-271 --quota "20 MB" --target delivered',
    "account list": "dds account list",
    "account set": 'dds account set TEAM --quota "2 GB" --sources 256-271,CMDH',
    "account remove": "dds account remove TEAM",
    "account passwd": "dds account passwd TEAM --request",
    "account disable": "dds account disable TEAM",
    "account enable": "dds account enable TEAM",
    "ingest": "dds ingest pass.bin --dry-run",
    "ingests list": "dds ingests list --limit 10",
    "ingests show": "dds ingests show 12",
    "ingests undo": "dds ingests undo 12 --dry-run",
    "export": "dds export 256,260-264 --since 2024-10-07 --type 3 --format raw --out hk.bin",
    "parameters list": "dds parameters list temperature",
    "parameters export": "dds parameters export DET_TEMP MODE --since 2014-11-12 --out hk.csv",
    "parameters latest": "dds parameters latest DET_TEMP MODE",
    "limits": "dds limits --since -P1D",
    "events": "dds events --severity 3 --since -P1D",
    "catalogue": "dds catalogue --since 2024-10-07",
    "gaps": "dds gaps 260 --since 2024-10-07T16:00",
    "aux add": "dds aux add ATNR_FDLRMA_DAP141112000000_00001.ROS",
    "aux list": "dds aux list ATNR",
    "correlation add": "dds correlation add --valid-from 2014-11-01 --offset 1041379271.3",
    "correlation fit": "dds correlation fit pairs.csv --valid-from 2014-12-01",
    "correlation list": "dds correlation list",
    "correlation remove": "dds correlation remove 2014-11-01",
    "serve": "dds serve --role web --role ftp",
    "status": "dds status",
    "schedules": "dds schedules",
    "requests list": "dds requests list --account TEAM --state failed",
    "requests show": "dds requests show 7",
    "requests retry": "dds requests retry 7",
    "requests cancel": "dds requests cancel 7",
    "requests resend": "dds requests resend P1590011AAAAAAAAAAAAAT21099091211400",
    "rdm build": "dds rdm build --since 2014-11-12 --out volumes",
    "rdm verify": "dds rdm verify volumes/first.iso",
    "archive verify": "dds archive verify",
    "archive compact": "dds archive compact",
    "archive pack": "dds archive pack",
    "archive prune": "dds archive prune --dry-run",
    "archive redate": "dds archive redate 260 --dry-run",
    "archive rebuild": "dds archive rebuild --dry-run",
    "backup": "dds backup backups/today",
    "restore": "dds restore backups/today",
    "inspect": "dds inspect delivered/first.sfdu",
    "fetch": "dds fetch 260 --since 2024-10-07T16:00 --url http://127.0.0.1:8080 --account TEAM --out hk.dds",
}

_LAST = ("config", "json", "help")
"""The options that come last on a page."""


def _word_for(parameter: Any) -> str:
    """Return the word that stands for a parameter's value, such as FILE."""
    return str(parameter.metavar or parameter.name.upper()).rstrip(".")


def _is_option(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "option")


def _as_typed(parameter: Any) -> str:
    """Write an argument or an option as it is typed, such as [FILE...] or -y, --yes."""
    if not _is_option(parameter):
        word = _word_for(parameter)
        if parameter.nargs < 0:  # it takes any number of values
            word += "..."
        return word if parameter.required else f"[{word}]"
    short_first = sorted(parameter.opts, key=lambda name: name.startswith("--"))
    names = ", ".join([*short_first, *parameter.secondary_opts])
    return names if parameter.is_flag else f"{names} {_word_for(parameter)}"


def _explained(parameter: Any) -> str:
    sentences = [parameter.help]
    takes_a_value = _is_option(parameter) and not parameter.is_flag
    if takes_a_value and parameter.default is not None and not parameter.required:
        sentences.append(f"The default is {parameter.default}.")
    if parameter.envvar:
        sentences.append(f"Or set ${parameter.envvar}.")
    return " ".join(filter(None, sentences))


def _write_page(command: Any, context: Any, formatter: Any) -> None:
    command.format_usage(context, formatter)
    command.format_help_text(context, formatter)
    path = context.command_path.partition(" ")[2] or "dds"
    examples = [text for name, text in EXAMPLES.items() if f"{name} ".startswith(f"{path} ")]
    with formatter.section("Example"):
        formatter.write(f"  {examples[0]}\n")
    shown = [parameter for parameter in command.get_params(context) if not parameter.hidden]
    shown.sort(key=lambda parameter: parameter.name in _LAST)
    for title, is_option in (("Arguments", False), ("Options", True)):
        rows = [(_as_typed(one), _explained(one)) for one in shown if _is_option(one) == is_option]
        if rows:
            with formatter.section(title):
                formatter.write_dl(rows)
    if commands := getattr(command, "commands", None):
        with formatter.section("Commands"):
            formatter.write_dl([(name, one.get_short_help_str(200)) for name, one in commands.items()])
    command.format_epilog(context, formatter)


class _Command(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        needed = [one for one in self.params if not _is_option(one) or (one.required and not one.envvar)]
        return [*map(_as_typed, needed), "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write_page(self, ctx, formatter)


class _Group(TyperGroup):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["COMMAND", "..."]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write_page(self, ctx, formatter)


def use_plain_help(app: typer.Typer) -> None:
    """Give these pages to a group, and to all the commands and groups below it."""
    app.info.cls = _Group
    for command in app.registered_commands:
        command.cls = _Command
    for group in app.registered_groups:
        if group.typer_instance:
            use_plain_help(group.typer_instance)
