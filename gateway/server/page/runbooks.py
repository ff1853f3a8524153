"""The manual's runbooks as a web page, which alerts link to."""

import re
from functools import cache
from itertools import pairwise

from markdown_it import MarkdownIt
from markdown_it.token import Token

from gateway._support.packaged import RUNBOOKS

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Runbooks · Bardo</title>
<link rel="icon" href="page/icon.svg">
<link rel="stylesheet" href="page/runbooks.css">
"""


@cache
def runbooks_page() -> str:
    """Return the runbooks as HTML, with the anchors that GitHub gives their headings."""
    parser = MarkdownIt("commonmark", {"html": False}).enable("table")
    tokens = parser.parse(RUNBOOKS.read_text("utf-8"))
    for opening, inline in pairwise(tokens):
        if opening.type == "heading_open":
            opening.attrSet("id", re.sub(r"[^\w -]", "", inline.content.lower()).replace(" ", "-"))
        _name_other_pages(inline.children or [])
    return _HEAD + str(parser.renderer.render(tokens, parser.options, {}))


def _name_other_pages(tokens: list[Token]) -> None:
    """Turn links to the rest of the manual, which is not served, into the names of its files."""
    address = ""
    for token in tokens:
        if token.type == "link_open":
            address = str(token.attrs["href"])
        if token.type in ("link_open", "link_close") and not address.startswith(("#", "http")):
            page = address.partition("#")[0]
            token.content = f" (docs/{page})" if token.type == "link_close" else ""
            token.type = "text"
