"""The manual's pages and their examples."""

import re

from tests.support.machine import ROOT

PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))]


def text(*pages):
    return "".join((ROOT / page).read_text() for page in pages)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(page), re.M | re.S)
