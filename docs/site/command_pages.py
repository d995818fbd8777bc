"""A MkDocs hook that ends the commands' page with what each command's `--help` prints."""

import typer.main
from mkdocs.structure.pages import Page
from typer.core import TyperGroup

from mnemo_agents.cli import app

PAGE = "reference/commands.md"
WIDTH = 88


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Add a section for each command, in alphabetical order."""
    if page.file.src_uri != PAGE:
        return markdown
    group = typer.main.get_command(app)
    assert isinstance(group, TyperGroup)
    for name, command in sorted(group.commands.items()):
        context = command.context_class(command, info_name=f"mnemo {name}", terminal_width=WIDTH)
        markdown += f"\n## mnemo {name}\n\n```text\n{command.get_help(context)}\n```\n"
    return markdown
