"""Each notebook runs in a real kernel, and so inside a running event loop."""

import html
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"

# By notebook and by a cell's id, what the cell must show, in this order.
SHOWN = {
    "1-gate-your-first-agent": {
        "no-policy": ["place_order is in doubt", "Rejected: place_order was not run"],
        "settle": ["{'piano': 900} done"],
        "limit": ["200 left. (limit_exceeded: spending)", "{'desk': 300, 'stool': 40}"],
        "escalate": [
            "Waiting: place_order {'item': 'sofa', 'price': 450} {'desk': 300, 'stool': 40}"
        ],
        "approve": ["{'desk': 300, 'stool': 40, 'sofa': 450}"],
        "undo": [
            "Before: {'desk': 300, 'stool': 40, 'sofa': 450, 'shelf': 80, 'rug': 120}",
            "Undone: ['rug', 'shelf'] Left: []",
            "After: {'desk': 300, 'stool': 40, 'sofa': 450}",
        ],
        "halt": ["counting the stock. (halted: halt) {'desk': 300, 'stool': 40, 'sofa': 450}"],
        "lift": ["{'desk': 300, 'stool': 40, 'sofa': 450, 'lamp': 25}"],
        "timeline": [
            "place_order rejected item=armchair",
            "Approved by ann",
            "undo admitted place_order item=rug",
            "Halted by ann",
            "Lifted by ann",
        ],
        "machine": ["place place_order within_budget"],
        "shipped": [
            "order:desk is shipped; cancel needs it to be pending.",
            "Only 200 of the budget is left.",
            "{'desk': 300, 'rug': 120}",
        ],
        "entity": ["order:desk shipped"],
        "dry-run": ["rejected", "Only 80 of the budget is left.", "a dry run"],
    },
    "2-explore-a-log": {
        "conversations": ["{'flight-Ada-Oslo'}"],
        "log": ["5 admitted 1 rejected", "(proposal) 2", "undo admitted book_hotel traveller=Bob"],
        "rejected": ["flight:Ada:Oslo may happen only once"],
        "undo-timeline": [
            "book_flight admitted undone",
            'Undo by cancel done {"reference": "flight-Bob-Rome"}',
            "book_hotel admitted undone",
            'Undo by cancel done {"reference": "hotel-Bob-Rome"}',
        ],
        "undo-effects": [
            "Write: book_hotel",
            "Undo: cancel {'reference': 'hotel-Bob-Rome'}, done",
            "Write: book_flight",
            "Undo: cancel {'reference': 'flight-Bob-Rome'}, done",
        ],
        "erase": [
            "Before: {'traveller': 'Ada', 'city': 'Oslo'}",
            "After: {'traveller': '[erased]', 'city': '[erased]'}",
        ],
        "erased-timeline": [
            "book_flight admitted erased",
            "book_flight rejected erased",
            "traveller=Bob",
            "Erased by privacy-officer",
        ],
        "still-refused": ["rejected ('duplicate',) Damage: []"],
        "pandas": ["book_flight rejected [duplicate]"],
        "trip": ["book, withdrawn", "pay, withdrawn", "confirm, withdrawn", "trip:17", "alert:"],
        "hotel": ["book: none → booked", "compensate: booked → none"],
        "earlier": ["Then: booked Now: none"],
    },
    "3-repair-a-breakdown": {
        "plan": ["A plan of 30 operations was admitted."],
        "contract": ["machines_are_up/main live"],
        "outage": ["outage:1 reported"],
        "repair": ["1 was rejected.", "It cannot change.", "out_of_scope", "2 was admitted."],
        "history": ["live → ready", "proposed → rejected", "proposed → admitted", "→ live"],
        "result": ["moved 8 of 30 operations", "Before: makespan 66", "After: makespan 82"],
    },
    "4-run-a-pilot": {
        "gated": ["solver 3 0 2 0 0 0", "adversarial 0 0 8 0 0 0 cautious 0 4 0 0 0 0"],
        "reasons": ["solver: {'repair_radius_exceeded': 2}"],
        "ungated": ["random 0 2 rule 0 1 solver 0 1 llm-like 0 2 adversarial 0 4 cautious 0 0"],
        "recorded-agents": [
            "135m-instruct enforcing 0/4 (0.00-0.49) 0/4 (0.00-0.49) 0 - - 0 ",
            "1.7b-instruct enforcing 4/4 (0.51-1.00) 0/4 (0.00-0.49) 0 0/21 (0.00-0.15)",
            "1.7b-instruct shadow 2/4 (0.15-0.85) 4/4 (0.51-1.00)",
        ],
        "recorded-repairs": ["135m-instruct 0 0 6 0 0 0", "1.7b-instruct 0 3 3 0 0 0"],
    },
}

# Likewise, what a cell must not show.
HIDDEN = {"2-explore-a-log": {"erased-timeline": ["Ada", "caller ada", "Oslo"]}}

each_notebook = pytest.mark.parametrize(
    "path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem
)


def text_of(cell):
    """The words that a cell's outputs show, with one space between them."""
    parts = []
    for output in cell.outputs:
        if output.output_type == "stream":
            parts.append(output.text)
        elif "text/html" in output.data:
            untagged = re.sub(r"(?s)<style.*?</style>|<[^>]+>", " ", output.data["text/html"])
            parts.append(html.unescape(untagged))
        else:
            parts.append(output.data["text/plain"])
    return " ".join(" ".join(parts).split())


@each_notebook
def test_a_notebook_runs_and_shows_what_it_says(path, tmp_path):
    (recordings := tmp_path / "recordings").symlink_to(NOTEBOOKS / "recordings")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]

    # A display that raises is an error among the outputs, and does not fail its cell.
    assert [o for o in outputs if o.output_type == "error" or o.get("name") == "stderr"] == []
    shown = {cell.id: text_of(cell) for cell in notebook.cells if cell.get("outputs")}
    assert list(shown) == list(SHOWN[path.stem])
    for cell_id, parts in SHOWN[path.stem].items():
        rest = shown[cell_id]
        for part in parts:
            assert part in rest, cell_id
            rest = rest.partition(part)[2]
    for cell_id, parts in HIDDEN.get(path.stem, {}).items():
        assert [part for part in parts if part in shown[cell_id]] == []
    assert list(tmp_path.iterdir()) == [recordings]


@each_notebook
def test_a_notebook_is_stored_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)

    assert [cell.id for cell in notebook.cells if cell.get("outputs")] == []
