"""A MkDocs hook that makes the search work in a site that is opened from files, with no network.

A browser starts no worker from a `file:` address, and the theme's remedy is a script on a CDN. A
browser does start one from a string, so this script carries the search worker's source as one.
"""

import json

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

SCRIPT = "assets/javascripts/search-from-files.js"
TEMPLATE = """\
if (location.protocol === "file:") {
  const address = URL.createObjectURL(new Blob([%s]));
  window.Worker = class extends Worker {
    constructor() {
      super(address);
    }
  };
}
"""


def on_config(config: MkDocsConfig) -> None:
    """Load this script in place of the one on the CDN."""
    config.extra["polyfills"] = [SCRIPT]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the script."""
    (worker,) = (
        file
        for file in files
        if file.src_uri.startswith("assets/javascripts/workers/search.") and file.is_javascript()
    )
    script = TEMPLATE % json.dumps(worker.content_string)
    files.append(File.generated(config, SCRIPT, content=script))
