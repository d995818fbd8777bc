"""Reads the manual's pages, and runs their examples as a reader would.

| A fenced block | What is done with it |
| --- | --- |
| Any with `title="name"` | It is saved as that file. |
| `python` | These are one program. It runs at the last of them, and prints the `output` blocks. |
| `console` | Each `$` line runs in a shell, and must print the lines that follow it. |
| `sh` | It needs a server or a network. Its `mnemo` commands are checked, and not run here. |

Ids, hashes, times and durations differ at each run. An id on the page stands for the one that was
printed in its place, in later commands too. A line of `...` stands for any lines. A page that
says that it uses the quickstart's files starts with those.
"""

import os
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(DOCS.rglob("*.md"))]

STARTS_FROM_QUICKSTART = "the files of the [quickstart]"

ID = r"\b[0-9a-f]{12,}\b"
TIME = r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d)?(?:\.\d+)?"
DURATION = r"\b\d+\.\d+s\b"
DEMO_TENANT = r"demo-[0-9a-f]{6}"
CHANGING = f"{TIME}|{DURATION}|{DEMO_TENANT}"


@dataclass
class Block:
    language: str
    title: str | None
    text: str


def blocks_of(page):
    blocks = []
    for language, options, text in re.findall(
        r"^```(\w*)([^\n]*)\n(.*?)^```$", page.read_text("utf-8"), re.M | re.S
    ):
        title = re.search(r'title="(.+?)"', options)
        blocks.append(Block(language, title and title[1], text))
    return blocks


def text_of(page, language):
    """The page's blocks of one language that are no files, joined."""
    blocks = blocks_of(page)
    return "".join(block.text for block in blocks if block.language == language and not block.title)


def save_files(page, folder):
    """Save the last version of each file that the page shows."""
    for block in blocks_of(page):
        if block.title:
            (folder / block.title).write_text(block.text, "utf-8")


def shell_lines(page):
    """The commands of the page's `sh` blocks."""
    return text_of(page, "sh").replace("\\\n", "").splitlines()


def environment(**more):
    """A reader's environment: this Python is the active one, and no store has been named."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("MNEMO_")}
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return {**kept, "PATH": path, "COLUMNS": "100", "PYTHONUNBUFFERED": "1", **more}


class Reader:
    """Follows one page from top to bottom, in a folder of its own."""

    def __init__(self, folder, **variables):
        self.folder = folder
        self.environment = environment(**variables)
        self.ids = {}

    def follow(self, page):
        if STARTS_FROM_QUICKSTART in " ".join(page.read_text("utf-8").split()):
            save_files(DOCS / "quickstart.md", self.folder)
        blocks = blocks_of(page)
        program = [block for block in blocks if block.language == "python" and not block.title]
        for block in blocks:
            if block.title:
                (self.folder / block.title).write_text(block.text, "utf-8")
            elif block.language == "console":
                self.run_session(block.text)
            elif program and block is program[-1]:
                self.run_program(text_of(page, "python"), text_of(page, "output"))

    def run_program(self, program, shown):
        (self.folder / "example.py").write_text(program, "utf-8")
        ran = self.run("python example.py", stderr=subprocess.PIPE)
        assert ran.returncode == 0, ran.stderr
        self.compare(shown, ran.stdout)

    def run_session(self, session):
        assert session.startswith("$ "), "A console block starts with a command."
        for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", session, re.M):
            ran = self.run(re.sub(ID, lambda found: self.ids[found[0]], command))
            status = re.search(r"# exits with (\d)", command)
            assert ran.returncode == (int(status[1]) if status else 0), ran.stdout
            self.compare(shown, ran.stdout)

    def run(self, command, stderr=subprocess.STDOUT):
        return subprocess.run(
            ["bash", "-o", "pipefail", "-c", command],
            cwd=self.folder,
            env=self.environment,
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
            timeout=300,
        )

    def compare(self, shown, printed):
        """Fail unless the page shows what was printed, and note which id stands for which."""
        pattern = ""
        for line in shown.splitlines():
            if line == "...":
                pattern += r"(?:.*\n)*?"
                continue
            for number, part in enumerate(re.split(f"({ID}|{CHANGING})", line)):
                if number % 2 == 0:
                    pattern += re.escape(part)
                elif re.fullmatch(ID, part):
                    pattern += f"({ID})"
                else:
                    pattern += f"(?:{CHANGING})"
            pattern += r" *\n"
        matched = re.fullmatch(pattern, printed)
        assert matched, f"The page shows:\n{shown}\nBut this was printed:\n{printed}"
        for on_page, real in zip(re.findall(ID, shown), matched.groups(), strict=True):
            assert self.ids.setdefault(on_page, real) == real, f"{on_page} stands for two ids."
