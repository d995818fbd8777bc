"""A MkDocs hook that adds the pages at the repository's root, such as the changelog, to the site.

Links between those and the manual are written for the repository. On the site they are neighbours.
"""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

PAGES = ("CHANGELOG.md", "CONTRIBUTING.md", "SECURITY.md")
_LINK_TO_ROOT = re.compile(rf"\.\./(?={'|'.join(map(re.escape, PAGES))})")


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add each page, with its links into `docs/` made to fit."""
    for name in PAGES:
        text = (Path(config.docs_dir).parent / name).read_text("utf-8")
        files.append(File.generated(config, name, content=text.replace("](docs/", "](")))


def on_page_markdown(markdown: str, **_: object) -> str:
    """Take one step out of each link that leads up to the root."""
    return _LINK_TO_ROOT.sub("", markdown)
