"""Runs the benchmarks that are named on the command line, or all of them."""

import importlib
import sys
from pathlib import Path


def find_benchmarks() -> dict[str, str]:
    """Return the module name of each benchmark, by the benchmark's name."""
    paths = sorted(Path(__file__).parent.glob("*/[!_]*.py"), key=lambda path: path.stem)
    return {path.stem: f"benchmarks.{path.parent.name}.{path.stem}" for path in paths}


def main() -> None:
    module_names = find_benchmarks()
    names = sys.argv[1:] or list(module_names)
    if unknown_names := sorted(set(names) - set(module_names)):
        sys.exit(f"no benchmark {', '.join(unknown_names)}: choose from {', '.join(module_names)}")
    for name in names:
        print(f"\n== {name} ==", flush=True)
        importlib.import_module(module_names[name]).main()


if __name__ == "__main__":
    main()
