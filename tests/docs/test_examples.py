"""The manual's examples run as shown. `tests/support/manual.py` says how a page is followed."""

import shlex
import subprocess
import sys

import pytest
import typer.main

from mnemo_agents.cli import app
from tests.support.manual import DOCS, PAGES, ROOT, Reader, blocks_of, shell_lines, text_of

LANGUAGES = {"python", "output", "console", "sh", "json", "sql", "yaml"}


def name_of(page):
    return str(page.relative_to(ROOT))


def has_examples(page):
    return bool(text_of(page, "python") or text_of(page, "console"))


@pytest.mark.parametrize("page", [page for page in PAGES if has_examples(page)], ids=name_of)
def test_a_page_runs_as_shown(page, tmp_path):
    Reader(tmp_path).follow(page)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_no_block_escapes_the_reader(page):
    blocks = blocks_of(page)

    assert 2 * len(blocks) == page.read_text("utf-8").count("```")
    assert {block.language for block in blocks} <= LANGUAGES
    assert text_of(page, "python") or not text_of(page, "output")


@pytest.mark.parametrize("page", [ROOT / "README.md", DOCS / "quickstart.md"], ids=name_of)
def test_the_first_examples_pass_strict_mypy(page, tmp_path):
    # The quickstart shows a file several times, and each version must pass.
    programs = [text_of(page, "python")]
    for block in blocks_of(page):
        if block.language == "python" and block.title:
            programs.append(block.text)
            (tmp_path / block.title).write_text(block.text, "utf-8")
    for number, program in enumerate(programs):
        (tmp_path / f"version_{number}.py").write_text(program, "utf-8")

    # It runs in the repository for its cache, and since mypy cannot follow an editable install.
    command = [sys.executable, "-m", "mypy", "--strict", *tmp_path.glob("*.py")]
    checked = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)

    assert "create_agent" in "".join(programs)
    assert checked.returncode == 0, checked.stdout


def mnemo_commands():
    for page in PAGES:
        for line in shell_lines(page):
            if line.startswith("mnemo "):
                yield line.partition(" > ")[0].removesuffix(" &")


def parse(line):
    _, name, *words = shlex.split(line, comments=True)
    typer.main.get_command(app).commands[name].make_context(name, words)


@pytest.mark.parametrize("line", sorted(set(mnemo_commands())))
def test_a_command_that_needs_a_server_or_a_model_is_well_formed(line):
    parse(line)


def test_a_misspelt_option_is_not_well_formed():
    with pytest.raises(typer.TyperException, match="--web-hook"):
        parse("mnemo worker app.py:application --web-hook URL")


ID = "0123456789abcdef01234567"
WRONG_PAGES = {
    "other output": "```python\nprint(1)\n```\n```output\n2\n```",
    "more output": "```python\nprint(1)\n```",
    "an exception": "```python\nraise SystemExit(3)\n```",
    "a command's other output": "```console\n$ echo one\ntwo\n```",
    "a command that fails": "```console\n$ false\n```",
    "a command that should fail": "```console\n$ true  # exits with 1\n```",
    "one id for two": f"```console\n$ printf '%024d %024d\\n' 1 2\n{ID} {ID}\n```",
    "a missing last line": "```console\n$ seq 3\n...\n4\n```",
}


@pytest.mark.parametrize("text", WRONG_PAGES.values(), ids=WRONG_PAGES)
def test_the_reader_fails_on_a_page_that_is_wrong(text, tmp_path):
    (page := tmp_path / "page.md").write_text(text + "\n")

    with pytest.raises(AssertionError):
        Reader(tmp_path).follow(page)


def test_the_reader_puts_the_real_id_in_a_later_command(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"```console\n$ printf 'a%.0s' {{1..24}}; echo\n{ID}\n$ touch {ID}\n```\n")

    Reader(tmp_path).follow(page)

    assert (tmp_path / ("a" * 24)).exists()
