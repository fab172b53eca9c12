"""Set up a private environment in .venv, with nothing but Python, and run something in it.

python3 run.py euler         solve the Euler flow
python3 run.py test [...]    run the tests; other arguments go to pytest
python3 run.py bench [...]   run the benchmarks
python3 run.py lint          check style, types, import layers and the manual
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
SCRIPTS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
# Each task's extras, and its commands.
TASKS = {
    "euler": ("plot", [["python", "examples/euler_flow.py"]]),
    "test": ("test", [["python", "-m", "pytest", "-q", "-n", "auto"]]),
    "bench": ("test", [["python", "benchmarks/run.py"]]),
    "lint": (
        "lint",
        [
            ["ruff", "check", "."],
            ["ruff", "format", "--check", "."],
            ["mypy"],
            ["lint-imports"],
            ["mkdocs", "build", "--strict", "--quiet"],
        ],
    ),
}


def call(tool: str, *arguments: str) -> None:
    if status := subprocess.call([str(SCRIPTS / tool), *arguments], cwd=ROOT):
        sys.exit(status)


def install(extra: str) -> None:
    """Install the project with one extra, unless that was done for this pyproject.toml."""
    if not (ENVIRONMENT / "pyvenv.cfg").exists():
        venv.create(ENVIRONMENT, with_pip=True)
    stamp = ENVIRONMENT / f"installed-{extra}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"Installing motlang[{extra}] into .venv", file=sys.stderr)
        call("python", "-m", "pip", "install", "--quiet", "--editable", f".[{extra}]")
        stamp.write_text(wanted)


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("motlang needs Python 3.11 or later")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    extra, commands = TASKS[sys.argv[1]]
    install(extra)
    for command in commands:
        call(*command, *sys.argv[2:])


if __name__ == "__main__":
    main()
