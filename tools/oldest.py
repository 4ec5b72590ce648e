"""Create a virtual environment with the oldest dependencies that pyproject.toml allows.

`make test-oldest` runs this with the folder as its argument. It needs Python 3.11 or later.
"""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
OLDEST_PYTHON = PROJECT["requires-python"].removeprefix(">=")
FOR_TESTS = ["hypothesis", "mpmath", "pytest", "pytest-xdist"]
PIP_OPTIONS = ["--disable-pip-version-check", "--only-binary=:all:"]


def succeeds(*command: str | Path) -> bool:
    """Run a command quietly, if it exists."""
    found = shutil.which(command[0])
    return bool(found) and subprocess.run(command, capture_output=True).returncode == 0


def create_with_oldest_python(folder: Path) -> bool:
    """Try an installed Python, and then the programs that can fetch one."""
    name = f"python{OLDEST_PYTHON}"
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    installed = [name, f"/usr/bin/{name}", *pyenv.glob(f"versions/*/bin/{name}")]
    conda = ["--yes", "--override-channels", "-c", "conda-forge", f"python={OLDEST_PYTHON}", "pip"]
    for command in (
        *([python, "-m", "venv", folder] for python in installed),
        ["uv", "venv", "--seed", "--python", OLDEST_PYTHON, folder],
        ["micromamba", "create", "--prefix", folder, *conda],
    ):
        if succeeds(*command):
            return True
        shutil.rmtree(folder, ignore_errors=True)
    return False


def release(version: str) -> tuple[int, ...]:
    """Return the numbers in a version, to compare it by."""
    return tuple(map(int, re.findall(r"\d+", version)))


def oldest_wheel(python: Path, requirement: str) -> str:
    """Pin ``name>=floor`` to the oldest version that has a wheel here and was not withdrawn."""
    name, floor = requirement.split(">=")
    command = [python, "-m", "pip", "index", "versions", *PIP_OPTIONS, name]
    listing = subprocess.check_output(command, text=True)
    versions = listing.partition("Available versions: ")[2].splitlines()[0].split(", ")
    allowed = sorted((each for each in versions if release(each) >= release(floor)), key=release)
    # The listing also has versions that come only as source for this Python.
    trial = [python, "-m", "pip", "install", "--dry-run", "--no-deps", *PIP_OPTIONS]
    oldest = next((each for each in allowed if succeeds(*trial, f"{name}=={each}")), None)
    if oldest is None:
        sys.exit(f"pip finds no wheel of {requirement} for {python}.")
    if release(oldest)[:2] != release(floor)[:2]:
        print(
            f"WARNING: {name} {floor} IS NOT TESTED, as it has no wheel for this Python. {oldest} "
            f"stands in. Install Python {OLDEST_PYTHON} with its venv module, or uv or micromamba, "
            f"and remove {python.parents[1]}.",
            file=sys.stderr,
        )
    return f"{name}=={oldest}"


def main(folder: Path) -> None:
    """Create the environment, unless the folder holds one; then only update its packages."""
    if not (python := folder / "bin" / "python").exists():
        folder.mkdir(exist_ok=True)
        folder.rmdir()  # fails unless it is empty, so no files of yours are removed below
        if not create_with_oldest_python(folder):
            subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    pins = [oldest_wheel(python, each) for each in PROJECT["dependencies"]]
    install = [python, "-m", "pip", "install", "--quiet", *PIP_OPTIONS]
    subprocess.run([*install, *pins, *FOR_TESTS], check=True)
    # The tests' Mittag-Leffler function asks for a newer NumPy than it needs.
    subprocess.run([*install, "--no-deps", "pymittagleffler"], check=True)
    print(subprocess.check_output([python, "--version"], text=True).strip(), "with", *pins)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
