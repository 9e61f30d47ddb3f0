"""MkDocs hooks that add the pages from outside docs/ and the API reference, and keep their links working."""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import nowcast

ROOT = Path(__file__).parents[2]
MODULES = ["nowcast", *(f"nowcast.{name}" for name in nowcast._PUBLIC_SUBPACKAGES)]
CARDS = ["models/README.md", *sorted(card.relative_to(ROOT).as_posix() for card in ROOT.glob("models/*/README.md"))]
# From a page's path in the repository to its path in the site.
OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md", "CHANGELOG.md": "changelog.md"}
OUTSIDE |= {card: card for card in CARDS}
RELATIVE_LINK = re.compile(r"\[([^\[\]]*)\]\(([\w./-]+)(#[\w-]+)?\)")


def on_config(config: MkDocsConfig) -> None:
    filled = {"API reference": [{name: f"api/{name}.md"} for name in MODULES], "Models": CARDS}
    config.nav = [{title: filled.get(title, pages)} for entry in config.nav for title, pages in entry.items()]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for source, page in OUTSIDE.items():
        files.append(File.generated(config, page, abs_src_path=str(ROOT / source)))
    for name in MODULES:
        files.append(File.generated(config, f"api/{name}.md", content=f"::: {name}"))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links are written for the repository. One to a file that is no part of the site becomes its text."""
    here = page.file.src_uri
    source = next((source for source, uri in OUTSIDE.items() if uri == here), f"docs/{here}")

    def for_site(link: re.Match[str]) -> str:
        text, path, anchor = link.groups("")
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), path))
        if target in OUTSIDE or target.startswith("docs/"):
            uri = OUTSIDE.get(target, target.removeprefix("docs/"))
            return f"[{text}]({posixpath.relpath(uri, posixpath.dirname(here) or '.')}{anchor})"
        # A broken link stays, for the strict build to report.
        return text if (ROOT / target).exists() else link[0]

    return RELATIVE_LINK.sub(for_site, markdown)
