"""Run the benchmarks and print each figure beside its target, as a Markdown table.

A suite is a module in `suites/` with a generator `rows(data)`, where `data` is the folder of
outside inputs or None.
"""

import argparse
import importlib
import sys
import traceback
from pathlib import Path

SUITES = sorted(path.stem for path in (Path(__file__).parent / "suites").glob("*.py"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--data", type=Path, help="a folder with the barycenter inputs")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"unknown suites: {', '.join(sorted(unknown))}")
    print("| Work | Measured | Target | Met | Note |\n| --- | --- | --- | --- | --- |")
    failed = False
    for name in arguments.suites or SUITES:
        try:
            for row in importlib.import_module(f"suites.{name}").rows(arguments.data):
                met = ("yes" if row.met else "**no**") if row.target else ""
                cells = [row.work, f"{row.measured:.3g} {row.unit}", row.target, met, row.note]
                print(f"| {' | '.join(cells)} |", flush=True)
        except Exception:
            traceback.print_exc()
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
