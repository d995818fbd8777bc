"""Starts a headless Chromium, and installs one if the machine has none."""

import os
import shutil

from benchmarks.servers import installed

_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


def launch(playwright):
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    path = os.environ.get("CHROMIUM") or next(found, None) or installed("chromium")
    return playwright.chromium.launch(executable_path=path, args=_OFFLINE)
