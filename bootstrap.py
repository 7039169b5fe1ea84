"""Set up the project in .venv, with nothing but Python, then run the demo or the tests.

Any further arguments go to `dms-torch demo` or to pytest.
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
TASKS = {"demo": ("", ["dms_torch", "demo"]), "test": ("[dev]", ["pytest"])}


def install(extras: str) -> None:
    """Install, unless the same was done for this pyproject.toml."""
    recipe = (ROOT / "pyproject.toml").read_bytes() + extras.encode()
    stamp = ENVIRONMENT / f"installed-{hashlib.sha256(recipe).hexdigest()[:16]}"
    if stamp.exists():
        return
    print(f"Installing into {ENVIRONMENT}. torch is large, so this takes some minutes.", flush=True)
    venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    if subprocess.call([PYTHON, "-m", "pip", "install", "--quiet", "-e", f".{extras}"], cwd=ROOT):
        sys.exit("The installation failed. pip's message above says why.")
    stamp.touch()


def main() -> int:
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(f"usage: python bootstrap.py demo|test [arguments]\n\n{__doc__}")
    extras, module = TASKS[sys.argv[1]]
    install(extras)
    folder = ROOT if sys.argv[1] == "test" else None
    return subprocess.call([PYTHON, "-m", *module, *sys.argv[2:]], cwd=folder)


if __name__ == "__main__":
    sys.exit(main())
