"""`python -m benchmarks [NAME ...]`."""

import argparse
import importlib
import time
from pathlib import Path

from benchmarks.results import Options, progress

_SPEED = (
    "commits",
    "calls",
    "conversations",
    "growth",
    "scale",
    "long_threads",
    "workers",
    "network",
    "forgetting",
    "inbox",
    "memory",
)
PARTS = {
    "safety": "safety.run",
    "checks": "safety.mutations",
    **{name: f"speed.{name}" for name in _SPEED},
    "repair": "repair.run",
    "recovery": "repair.stress",
    "faults": "faults.run",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(PARTS))
    parser.add_argument("--small", action="store_true", help="quick sizes, which measure nothing")
    parser.add_argument("--long", action="store_true", help="the largest sizes")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Options.out, help="where tables and charts go")
    parser.add_argument("--data", type=Path, default=Options.data, help="the outside data")
    given = parser.parse_args()
    if unknown := set(given.names) - set(PARTS):
        parser.error(f"there is no benchmark {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    given.out.mkdir(parents=True, exist_ok=True)
    options = Options(given.small, given.seed, given.out, given.data, given.long)
    began, names = time.monotonic(), given.names or list(PARTS)
    for number, name in enumerate(names, 1):
        progress(f"part {number} of {len(names)}, after {time.monotonic() - began:.0f} s")
        print(f"# {name}\n", flush=True)
        for table in importlib.import_module(f"benchmarks.{PARTS[name]}").run(options):
            table.save(options.out)
            print(table.markdown(), flush=True)
    progress(f"done, after {time.monotonic() - began:.0f} s")


if __name__ == "__main__":
    main()
