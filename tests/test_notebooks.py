"""Each notebook runs in a real kernel, and so inside a running event loop."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"
SHOWN = {
    "1-gate-your-first-agent": ["Only 30 of the budget", "{'desk': 70, 'chair': 30}", "a dry run"],
    "2-explore-a-log": ["may happen only once", "book, withdrawn", "compensate: booked → none"],
    "3-repair-a-breakdown": ["'out_of_scope'), 'admitted')", "After: makespan"],
    "4-run-a-pilot": ["ungated-jobshop-repair", "repair_radius_exceeded", "0/21 (0.00-0.15)"],
}


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_what_it_says(path, tmp_path):
    (recordings := tmp_path / "recordings").symlink_to(NOTEBOOKS / "recordings")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    text = "".join(o.get("text") or "".join(o.get("data", {}).values()) for o in outputs)

    # A display that raises is an error among the outputs, and does not fail its cell.
    assert [o for o in outputs if o.output_type == "error" or o.get("name") == "stderr"] == []
    assert [part for part in SHOWN[path.stem] if part not in text] == []
    assert list(tmp_path.iterdir()) == [recordings]
