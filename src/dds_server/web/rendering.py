"""Templates, with everything escaped."""

import re
from pathlib import Path
from typing import Any

from fastapi import Request
from fastapi.responses import HTMLResponse
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup, escape

from dds_server.formats.text import format_size
from dds_server.web.identity import COOKIE, Caller, csrf_token

_templates = Environment(
    loader=FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    undefined=StrictUndefined,
    finalize=lambda value: "" if value is None else value,
    trim_blocks=True,
    lstrip_blocks=True,
)


def _size(octets: int | None) -> str:
    return "" if octets is None else format_size(octets)


def _number(count: int | None) -> str:
    """Write a number with a narrow space between its thousands."""
    if count is None:
        return ""
    return f"{count:,}".replace(",", "\u202f")


def _utc(time: str | None) -> str:
    """Shorten an ISO time to the second, with a space before its hour."""
    if not time:
        return ""
    return time[:19].replace("T", " ")


def _labelled(cells: str, titles: list[str]) -> Markup:
    """Label each of a row's cells, which are markup already, with its column's title."""
    labels = (escape(title.lstrip(">")) for title in titles)
    return Markup(re.sub("<td", lambda _: f'<td data-label="{next(labels)}"', cells))


_templates.filters.update(size=_size, number=_number, utc=_utc, labelled=_labelled)


def page(request: Request, visitor: Caller | None, template: str, status: int = 200, /, **values: Any) -> HTMLResponse:
    """Render a template with these values, and with those that every page needs."""
    profile = request.app.state.service.config().profile
    shared = {
        "visitor": visitor,
        "mission": profile.name,
        "has_parameters": bool(profile.parameters),
        "has_events": bool(profile.packets.services),
        "path": request.url.path,
        "csrf": csrf_token(request.cookies.get(COOKIE, "")),
    }
    return HTMLResponse(_templates.get_template(template).render(shared | values), status)
