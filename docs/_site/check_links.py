"""Check a built site: each internal link and anchor exists, and no page loads anything from another host.

Sphinx checks the links that it resolves itself. This also sees raw HTML, cells' outputs and the theme's files.
"""

import sys
from collections.abc import Iterator
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


class Page(HTMLParser):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self.anchors = {"", "top"}  # browsers know these two
        self.links: list[tuple[str, str]] = []  # each with its tag
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.anchors.update(value for name, value in attrs if name == "id" and value)
        self.links += [(tag, value) for name, value in attrs if name in ("href", "src") and value]


def faults(site: Path) -> Iterator[str]:
    pages = {path: Page(path) for path in site.rglob("*.html") if "_static" not in path.relative_to(site).parts}
    if not pages:
        yield f"{site} has no pages"
    for path, page in pages.items():
        for tag, link in page.links:
            url, where = urlsplit(link), path.relative_to(site)
            if url.scheme or url.netloc:
                if tag != "a" and url.scheme != "data":
                    yield f"{where}: loads {link} from the network"
                continue
            target = (path.parent / unquote(url.path)).resolve() if url.path else path
            if not (target.is_relative_to(site) and target.is_file()):
                yield f"{where}: the site has no file {link}"
            elif target in pages and unquote(url.fragment) not in pages[target].anchors:
                yield f"{where}: there is no anchor {link}"


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(sys.argv[1]).resolve())) or None)
