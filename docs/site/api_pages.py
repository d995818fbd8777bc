"""A MkDocs hook that makes a page for each public name, and lists them all on the API's page."""

import importlib
import inspect
import typing
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

INDEX = "reference/api.md"
PUBLIC_MODULES = (
    "mnemo_agents",
    "mnemo_agents.testing",
    "mnemo_agents.pilot",
    "mnemo_agents.service",
    "mnemo_agents.temporal",
    "mnemo_agents.cadence",
)
RETURNED = "Values that methods return"


@dataclass(frozen=True)
class Entry:
    """One name of the reference.

    Attributes:
        name: What a program calls it.
        group: The module that it is imported from, or else `RETURNED`.
        definition: The source that defines it.
    """

    name: str
    group: str
    definition: griffe.Object | griffe.Alias

    @property
    def page(self) -> str:
        """Its page's path. Names that differ only in case would be one file on some systems."""
        folder = "returned" if self.group == RETURNED else self.group.rpartition(".")[2]
        kind = "class" if self.name[0].isupper() else "function"
        return f"api/{folder}/{kind}-{self.name}.md"

    @property
    def summary(self) -> str:
        """The first paragraph of its docstring, on one line."""
        assert self.definition.docstring, f"{self.name} has no docstring."
        return " ".join(self.definition.docstring.value.partition("\n\n")[0].split())

    def markdown(self) -> str:
        """Its page, which mkdocstrings fills from the docstrings."""
        text = f"::: {self.definition.path}\n"
        if self.definition.is_class:
            text += f"    options:\n      members: {_members(self.definition)}\n"
        if self.group != RETURNED:
            text += f"\nImport it with `from {self.group} import {self.name}`.\n"
        return text


def _members(cls: griffe.Object | griffe.Alias) -> list[str]:
    """The public methods and properties. The class's own docstring lists its attributes."""
    return sorted(
        name
        for name, member in cls.all_members.items()
        if not name.startswith("_") and (member.is_function or "property" in member.labels)
    )


@cache
def _entries() -> dict[str, list[Entry]]:
    """Every entry, by its group."""
    package = griffe.load("mnemo_agents")
    groups: dict[str, list[Entry]] = {}
    exported: list[object] = []
    for module_name in PUBLIC_MODULES:
        module = importlib.import_module(module_name)
        groups[module_name] = []
        for name in sorted(module.__all__, key=str.lower):
            definition = package.modules_collection[f"{module_name}.{name}"]
            if definition.is_alias:
                definition = definition.final_target
            groups[module_name].append(Entry(name, module_name, definition))
            exported.append(getattr(module, name))

    returned = {cls for value in exported for cls in _classes_returned_by(value)}
    groups[RETURNED] = [
        Entry(
            cls.__name__, RETURNED, package.modules_collection[f"{cls.__module__}.{cls.__name__}"]
        )
        for cls in sorted(returned, key=lambda cls: cls.__name__)
        if cls not in exported
    ]
    return groups


def _classes_returned_by(value: object) -> Iterator[type]:
    """The library's classes that a function, or a class's own public methods, give back."""
    functions = [value]
    if inspect.isclass(value):
        functions = [member for name, member in vars(value).items() if not name.startswith("_")]
    for function in filter(inspect.isfunction, functions):
        returned = inspect.signature(function).return_annotation
        for part in (typing.get_origin(returned) or returned, *typing.get_args(returned)):
            if inspect.isclass(part) and part.__module__.startswith("mnemo_agents."):
                yield part


def on_config(config: MkDocsConfig) -> None:
    """Put each name's page in the navigation, under the API's page."""
    section: list[object] = [INDEX]
    for group, entries in _entries().items():
        section.append({group: [{entry.name: f"reference/{entry.page}"} for entry in entries]})
    (pages,) = (tab["Reference"] for tab in config["nav"] if "Reference" in tab)
    pages[pages.index(INDEX)] = {"API": section}


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add each name's page."""
    for entries in _entries().values():
        for entry in entries:
            files.append(
                File.generated(config, f"reference/{entry.page}", content=entry.markdown())
            )


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """End the API's page with a table for each module."""
    if page.file.src_uri != INDEX:
        return markdown
    for group, entries in _entries().items():
        markdown += f"\n## {group}\n\n| Name | What it is |\n| --- | --- |\n"
        for entry in entries:
            markdown += f"| [`{entry.name}`]({entry.page}) | {entry.summary} |\n"
    return markdown
