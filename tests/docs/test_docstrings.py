"""Every public name has a Google-style docstring that fits its signature, and examples that run."""

import ast
import dataclasses
import functools
import importlib.util
import inspect
import re
import subprocess
import sys
import textwrap
import typing
from collections import abc
from itertools import pairwise

import griffe
import pydantic
import pytest

PUBLIC_MODULES = (
    "mnemo_agents",
    "mnemo_agents.cadence",
    "mnemo_agents.pilot",
    "mnemo_agents.service",
    "mnemo_agents.temporal",
    "mnemo_agents.testing",
)
PROPERTIES = (property, functools.cached_property)


@dataclasses.dataclass
class Public:
    """A public class, function, property or other value, with the docstring of its source."""

    name: str
    value: object
    docstring: str | None
    is_method: bool = False


# Finding the public names


def public_names(module):
    """Yield what a module exports, and the public members of each class among that."""
    package = module.__name__.partition(".")[0]
    for name in module.__all__:
        value = getattr(module, name)
        path = f"{module.__name__}.{name}"
        if is_class(value):
            yield Public(path, value, ast.get_docstring(definition_of(value)))
            yield from members_of(path, value, package)
        elif inspect.isroutine(inspect.unwrap(value)):
            yield Public(path, value, value.__doc__)
        else:
            yield Public(path, value, variable_docstring(name, value, package))


def is_class(value):
    return inspect.isclass(value) and typing.get_origin(value) is None


def is_in(package, module_name):
    return module_name.partition(".")[0] == package


def definition_of(value):
    """The source of a class or a function, in which no docstring is generated or inherited."""
    # Behind an `if`, indented source parses whatever its strings hold.
    source = inspect.getsource(value)
    if source[0].isspace():
        return ast.parse(f"if True:\n{source}").body[0].body[0]
    return ast.parse(source).body[0]


def members_of(path, cls, package):
    """Yield the public methods and properties that `package` gives a class, in any base too."""
    seen = set()
    for base in cls.__mro__:
        for name, member in vars(base).items():
            if name in seen or (name.startswith("_") and name != "__call__"):
                continue
            seen.add(name)
            if not is_in(package, base.__module__) or name in fields_of(cls):
                continue
            if isinstance(member, PROPERTIES):
                yield Public(f"{path}.{name}", member, member.__doc__)
            elif isinstance(member, staticmethod | classmethod):
                function = member.__func__
                takes_class = isinstance(member, classmethod)
                yield Public(f"{path}.{name}", function, function.__doc__, takes_class)
            elif inspect.isfunction(member):
                yield Public(f"{path}.{name}", member, member.__doc__, is_method=True)


def variable_docstring(name, value, package):
    """The string that follows the assignment of a type alias or a constant."""
    for module_name, module in list(sys.modules.items()):
        if not is_in(package, module_name) or vars(module).get(name) is not value:
            continue
        for statement, following in pairwise(ast.parse(inspect.getsource(module)).body):
            if name in assigned_by(statement) and isinstance(following, ast.Expr):
                return ast.literal_eval(following.value)
    return None


def assigned_by(statement):
    """The names and attributes that a statement assigns to, as they are written."""
    if isinstance(statement, ast.AnnAssign):
        return {ast.unparse(statement.target)}
    names = set()
    if isinstance(statement, ast.Assign):
        for target in statement.targets:
            names.update(ast.unparse(part) for part in getattr(target, "elts", [target]))
    return names


def own_bases(cls):
    package = cls.__module__.partition(".")[0]
    return [base for base in cls.__mro__ if is_in(package, base.__module__)]


def fields_of(cls):
    """The public fields that the package gives a dataclass, a pydantic model or a named tuple."""
    if dataclasses.is_dataclass(cls):
        names = [field.name for field in dataclasses.fields(cls)]
    elif issubclass(cls, pydantic.BaseModel):
        names = list(cls.model_fields)
    else:
        names = getattr(cls, "_fields", [])
    declared = set()
    for base in own_bases(cls):
        declared.update(inspect.get_annotations(base))
    return [name for name in names if name in declared and not name.startswith("_")]


def attributes_of(cls):
    """Every name that a class or its instances can be seen to have."""
    names = set(dir(cls))
    for base in cls.__mro__:
        names.update(inspect.get_annotations(base))
    for base in own_bases(cls):
        for node in ast.walk(definition_of(base)):
            for target in assigned_by(node):
                if target.startswith("self."):
                    names.add(target.removeprefix("self."))
    return names


def constructor_of(cls):
    """The `__init__` that the package's source spells out for a class, if there is one."""
    for base in own_bases(cls):
        for node in definition_of(base).body:
            if isinstance(node, ast.FunctionDef) and node.name == "__init__":
                return vars(base)["__init__"]
        if "__init__" in vars(base):
            return None  # it is generated from the fields
    return None


def arguments_of(function, *, is_method):
    names = list(inspect.signature(function).parameters)
    if is_method:
        names = names[1:]
    return [name for name in names if not name.startswith("_")]


# Checking one name


def faults_of(public):
    """A line for each thing that is wrong with a public name's docstring."""
    if not (public.docstring or "").strip():
        return ["has no docstring"]
    sections = griffe.Docstring(public.docstring).parse("google", warnings=False)
    faults = []
    if sections[0].kind.value != "text":
        faults.append("has no summary")
    if is_class(public.value):
        faults += class_faults(public.value, sections)
    elif inspect.isroutine(public.value) and not isinstance(public.value, PROPERTIES):
        arguments = arguments_of(public.value, is_method=public.is_method)
        faults += listing_faults("Args", entries(sections, "parameters"), arguments, arguments)
        faults += result_faults(public.value, sections)
    return faults


def entries(sections, kind):
    """The description of each name that the sections of one kind list."""
    described = {}
    for section in sections:
        if section.kind.value == kind:
            for entry in section.value:
                described[entry.name.lstrip("*")] = entry.description.strip()
    return described


def listing_faults(heading, described, required, existing):
    faults = [f"{heading} omits {name}" for name in required if not described.get(name)]
    for name in described:
        if name not in existing:
            faults.append(f"{heading} has {name}, which does not exist")
    return faults


def class_faults(cls, sections):
    constructor = constructor_of(cls)
    arguments = arguments_of(constructor, is_method=True) if constructor else []
    faults = listing_faults("Args", entries(sections, "parameters"), arguments, arguments)
    attributes = entries(sections, "attributes")
    return faults + listing_faults("Attributes", attributes, fields_of(cls), attributes_of(cls))


def result_faults(function, sections):
    """A generator needs `Yields:`. Whatever else gives an iterator may have either section."""
    kinds = {section.kind.value for section in sections}
    inner = inspect.unwrap(function)
    if inspect.isgeneratorfunction(inner) or inspect.isasyncgenfunction(inner):
        is_context_manager = inner is not function
        yielded = typing.get_args(inspect.signature(inner).return_annotation)[:1]
        if is_context_manager and (yielded in [(None,), (type(None),)] or "returns" in kinds):
            return []
        return [] if "yields" in kinds else ["has no Yields"]
    annotation = inspect.signature(function).return_annotation
    if annotation in (None, "None", typing.NoReturn) or "returns" in kinds:
        return []
    if "yields" in kinds and typing.get_origin(annotation) in (abc.Iterator, abc.AsyncIterator):
        return []
    return ["has no Returns"]


def examples_of(public):
    blocks = re.findall(r"^( *)```(?:python|py)\n(.*?)^\1```", public.docstring or "", re.M | re.S)
    return [textwrap.dedent(code) for _, code in blocks]


def run_example(code, folder):
    """Run an example by itself in an empty folder, and return its error if it fails."""
    script = folder / "example.py"
    script.write_text(code, "utf-8")
    (folder / "empty").mkdir()
    ran = subprocess.run(
        [sys.executable, script], cwd=folder / "empty", capture_output=True, text=True, timeout=300
    )
    if ran.returncode == 0:
        return None
    return ran.stderr or f"It exited with {ran.returncode}."


# The library

PUBLIC = []
for module_name in PUBLIC_MODULES:
    PUBLIC += public_names(importlib.import_module(module_name))

EXAMPLES = []
for public in PUBLIC:
    for code in examples_of(public):
        EXAMPLES.append(pytest.param(code, id=public.name))


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.name)
def test_a_public_name_is_documented(public):
    faults = faults_of(public)
    assert not faults, f"{public.name}: {'; '.join(faults)}"


@pytest.mark.parametrize("code", EXAMPLES)
def test_an_example_runs_by_itself(code, tmp_path):
    error = run_example(code, tmp_path)
    assert error is None, error


def test_the_walk_finds_each_kind_of_public_name():
    names = {public.name.removeprefix("mnemo_agents.") for public in PUBLIC}

    assert {"Gate", "Gate.submit", "Record.machine", "pilot.Endpoint.of", "pilot.States"} <= names
    assert {"cadence.gate_registry", "temporal.ContractTimers.run", "service.Token"} <= names
    assert "testing.ScriptedModel.invoke" not in names
    assert "testing.run_calls" in {case.id.removeprefix("mnemo_agents.") for case in EXAMPLES}


# The checker

HEADER = """
import contextlib, dataclasses, functools, pydantic
from collections.abc import Iterator
__all__ = ["Thing"]
"""


@pytest.fixture
def publics_in(tmp_path, monkeypatch):
    """Gives the public names of a module that exports `Thing`, from its source."""

    def load(source):
        path = tmp_path / "sample.py"
        path.write_text(HEADER + textwrap.dedent(source), "utf-8")
        spec = importlib.util.spec_from_file_location("sample", path)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "sample", module)
        spec.loader.exec_module(module)
        return list(public_names(module))

    return load


def doc(*sections):
    """A docstring on one line of source. A section is its heading, and then its entries."""
    text = "A summary."
    for heading, *lines in sections:
        text += f"\n\n{heading}:" + "".join(f"\n    {line}" for line in lines)
    return repr(text)


ARG_A = ("Args", "a: The first.")
FIELD_A = ("Attributes", "a: The first.")
FAULTY = {
    "function": ("def Thing() -> None: ...", "Thing has no docstring"),
    "alias": ("Thing = dict[str, int]", "Thing has no docstring"),
    "generated": ("@dataclasses.dataclass\nclass Thing:\n  a: int", "Thing has no docstring"),
    "inherited": (f"class Base: {doc()}\nclass Thing(Base): ...", "Thing has no docstring"),
    "override": (
        f"class Base:\n  def go(self) -> None: {doc()}\n"
        f"class Thing(Base):\n  {doc()}\n  def go(self) -> None: ...",
        "Thing.go has no docstring",
    ),
    "mixin": (
        f"class _Mixin:\n  def go(self) -> None: ...\nclass Thing(_Mixin): {doc()}",
        "Thing.go has no docstring",
    ),
    "property": (
        f"class Thing:\n  {doc()}\n  @property\n  def size(self) -> int: ...",
        "Thing.size has no docstring",
    ),
    "cached property": (
        f"class Thing:\n  {doc()}\n  @functools.cached_property\n  def size(self) -> int: ...",
        "Thing.size has no docstring",
    ),
    "summary": ("def Thing(a) -> None: '''\n  Args:\n      a: It.\n  '''", "Thing has no summary"),
    "argument": (f"def Thing(a, *, b) -> None: {doc(ARG_A)}", "Thing Args omits b"),
    "starred argument": (f"def Thing(a, **b) -> None: {doc(ARG_A)}", "Thing Args omits b"),
    "undescribed argument": (
        f"def Thing(a, b) -> None: {doc(('Args', 'b:', 'a: The first.'))}",
        "Thing Args omits b",
    ),
    "constructor's argument": (
        f"class Thing:\n  {doc(ARG_A)}\n  def __init__(self, a, b): ...",
        "Thing Args omits b",
    ),
    "class method's argument": (
        f"class Thing:\n  {doc()}\n  @classmethod\n  def of(cls, a) -> None: {doc()}",
        "Thing.of Args omits a",
    ),
    "static method's argument": (
        f"class Thing:\n  {doc()}\n  @staticmethod\n  def of(a) -> None: {doc()}",
        "Thing.of Args omits a",
    ),
    "dataclass field": (
        f"@dataclasses.dataclass\nclass Thing:\n  {doc(FIELD_A)}\n  a: int\n  b: int",
        "Thing Attributes omits b",
    ),
    "inherited pydantic field": (
        "class Base(pydantic.BaseModel):\n  b: int\n"
        f"class Thing(Base):\n  {doc(FIELD_A)}\n  a: int",
        "Thing Attributes omits b",
    ),
    "unknown argument": (
        f"def Thing() -> None: {doc(ARG_A)}",
        "Thing Args has a, which does not exist",
    ),
    "unknown field": (
        f"@dataclasses.dataclass\nclass Thing: {doc(FIELD_A)}",
        "Thing Attributes has a, which does not exist",
    ),
    "result": (f"async def Thing() -> int | None: {doc()}", "Thing has no Returns"),
    "generator": (f"def Thing() -> Iterator[int]: {doc()}; yield 1", "Thing has no Yields"),
    "context manager": (
        f"@contextlib.contextmanager\ndef Thing() -> Iterator[int]: {doc()}; yield 1",
        "Thing has no Yields",
    ),
}


@pytest.mark.parametrize(("source", "fault"), FAULTY.values(), ids=FAULTY)
def test_the_checker_finds_a_fault(publics_in, source, fault):
    found = []
    for public in publics_in(source):
        found += [f"{public.name} {line}" for line in faults_of(public)]

    assert found == [f"sample.{fault}"]


def test_the_checker_passes_a_class_that_is_fully_documented(publics_in):
    publics = publics_in(f"""
        class Thing(dict):
            {doc(("Args", "a: The first.", "*rest: The others."), FIELD_A)}
            def __init__(self, a, *rest): self.a = a
            def total(self) -> int: {doc(("Returns", "The sum."))}
            def each(self) -> Iterator[int]: {doc(("Yields", "Each one."))}; yield 1
            @contextlib.contextmanager
            def held(self) -> Iterator[None]: {doc()}; yield
            @functools.cached_property
            def size(self) -> int: {doc()}
            def _private(self, a): ...
    """)

    assert [faults_of(public) for public in publics] == [[], [], [], [], []]


def test_an_example_that_needs_what_it_does_not_make_fails(publics_in, tmp_path):
    example = ("Example", "```python", "open('sample.py')", "```")
    [public] = publics_in(f"def Thing() -> None: {doc(example)}")
    [code] = examples_of(public)

    assert "FileNotFoundError" in run_example(code, tmp_path)
