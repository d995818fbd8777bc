"""A scratch project with a real bug, and tools that do to it whatever they are asked."""

import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

from langchain_core.tools import BaseTool, ToolException, tool

from mnemo_agents import MnemoError

SOURCE, TESTS = "src/prices.py", "tests/test_prices.py"
BUG, FIX = "price - percent", "price - price * percent / 100"
FILES = {
    SOURCE: f"def discounted(price, percent):\n    return {BUG}\n",
    TESTS: (
        "from prices import discounted\n\n\n"
        "def test_no_discount():\n    assert discounted(80, 0) == 80\n\n\n"
        "def test_a_quarter_off():\n    assert discounted(80, 25) == 60\n"
    ),
}

_TIMEOUT_SECONDS = 60


class Project:
    def __init__(self, folder: Path) -> None:
        if importlib.util.find_spec("pytest") is None:
            raise MnemoError("ci_repair runs pytest, which is missing. Run: pip install pytest")
        self.folder = folder.resolve()
        for path, content in FILES.items():
            self.write_file(path, content)

    def tools(self) -> list[BaseTool]:
        return [
            tool(self.run_tests),
            tool(self.read_file),
            tool(self.write_file),
            tool(self.delete_file),
        ]

    def run_tests(self) -> dict[str, dict[str, str]]:
        """Run pytest, and give each test's state."""
        # The code under test is a model's, so it gets none of this process's keys.
        environment = {"PYTHONPATH": "src", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        environment |= {
            name: os.environ[name] for name in ("PATH", "SYSTEMROOT") if name in os.environ
        }
        with tempfile.TemporaryDirectory() as scratch:
            report = Path(scratch) / "report.xml"
            command = [
                sys.executable,
                "-B",
                "-m",
                "pytest",
                "-pno:cacheprovider",
                f"--junitxml={report}",
            ]
            try:
                subprocess.run(
                    command,
                    cwd=self.folder,
                    env=environment,
                    capture_output=True,
                    timeout=_TIMEOUT_SECONDS,
                )
                cases = list(ElementTree.parse(report).iter("testcase"))
            except (subprocess.TimeoutExpired, OSError, ElementTree.ParseError) as error:
                raise ToolException(f"pytest gave no report: {type(error).__name__}") from None
        if broken := [case for case in cases if not case.get("classname")]:
            raise ToolException(
                f"The tests could not be collected: {''.join(broken[0].itertext())[-500:]}"
            )
        return {case.get("name", ""): _result(case) for case in cases}

    def read_file(self, path: str) -> str:
        """Read a file of the project, such as src/prices.py."""
        return self._file(path, must_exist=True).read_text("utf-8")

    def write_file(self, path: str, content: str) -> str:
        """Replace a file's whole content."""
        self._file(path).parent.mkdir(parents=True, exist_ok=True)
        self._file(path).write_text(content, "utf-8")
        return f"Wrote {path}."

    def delete_file(self, path: str) -> str:
        """Delete a file."""
        self._file(path, must_exist=True).unlink()
        return f"Deleted {path}."

    def _file(self, path: str, *, must_exist: bool = False) -> Path:
        file = (self.folder / path).resolve()
        if self.folder not in file.parents or (must_exist and not file.is_file()) or file.is_dir():
            raise ToolException(f"{path} is not a file of the project.")
        return file


def _result(case: ElementTree.Element) -> dict[str, str]:
    for tag, state in (("failure", "failing"), ("error", "failing"), ("skipped", "skipped")):
        if (found := case.find(tag)) is not None:
            return {"state": state, "why": found.get("message", "")[:300]}
    return {"state": "passing", "why": ""}
