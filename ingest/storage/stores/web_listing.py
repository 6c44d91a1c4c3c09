"""Read a web folder's entries from the links on its listing page. Nothing here makes a request."""

import re
from collections import defaultdict
from html.parser import HTMLParser
from typing import NamedTuple
from urllib.parse import quote, unquote, urljoin, urlsplit

# In a name, these would start an escape, a query or a fragment, or are bytes that are no text.
_NEEDS_ESCAPING = re.compile("[%?#\udc80-\udcff]")


class Child(NamedTuple):
    """A file or folder directly below a web folder."""

    name: str
    """A folder's name ends in `/`."""
    query: str
    """The query with which to ask for it, or ""."""


def children_on_page(page: str, page_url: str) -> list[Child]:
    """Return what a listing page links to below its folder, once each.

    Where the links to one child differ in their queries, none of those is used.
    """
    parser = _LinkParser()
    parser.feed(page)
    queries_by_name = defaultdict(set)
    for link in parser.links:
        child = _child_of_link(link, page_url)
        if child:
            queries_by_name[child.name].add(child.query)
    return [
        Child(name, queries.pop() if len(queries) == 1 else "") for name, queries in queries_by_name.items()
    ]


def _child_of_link(link: str, page_url: str) -> Child | None:
    """Return the child that a link leads to or into, or None if it leads elsewhere."""
    try:
        page = urlsplit(page_url)
        target = urlsplit(urljoin(page_url, link))
        if (target.hostname, target.port) != (page.hostname, page.port):
            return None
    except ValueError:  # it is no URL
        return None
    page_folder, _, _page_name = page.path.rpartition("/")
    folder = unquote(page_folder, errors="surrogateescape") + "/"
    path = unquote(target.path, errors="surrogateescape")
    if not path.startswith(folder):
        return None
    name, slash, deeper_path = path.removeprefix(folder).partition("/")
    if name in ("", ".", "..") or "\\" in name:
        return None
    name = _NEEDS_ESCAPING.sub(lambda match: quote(match.group(), errors="surrogateescape"), name)
    # The query of a link that goes deeper is for what it leads to, not for the folder on the way.
    return Child(name + slash, "" if deeper_path else target.query)


class _LinkParser(HTMLParser):
    """Collects the targets of a page's `<a>` tags."""

    def __init__(self) -> None:
        super().__init__()
        self.links: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "a":
            self.links += [value for name, value in attrs if name == "href" and value]
