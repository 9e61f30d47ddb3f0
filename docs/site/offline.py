"""An MkDocs hook that fails the build if a page or a style sheet would load anything from another host."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError

REMOTE = re.compile(r"""(?:<\w[^>]*\ssrc=|<link\s[^>]*href=|url\(|@import )["']?((?:https?:)?//[^"')\s]+)""")


def on_post_build(config: MkDocsConfig) -> None:
    for file in Path(config.site_dir).rglob("*"):
        if file.suffix in (".html", ".css") and (found := REMOTE.search(file.read_text(encoding="utf-8"))):
            raise PluginError(f"{file} loads {found[1]} from another host. Put a copy in docs/, or link to it.")
