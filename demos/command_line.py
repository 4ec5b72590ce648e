"""What the command lines of all demos share."""

import argparse
from pathlib import Path

import matplotlib

matplotlib.use("Agg")


def parser(description):
    """Return a parser that knows --output."""
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument(
        "--output", type=Path, default=Path("output"), help="folder for the results"
    )
    return result


def save(figure, path):
    """Write a picture, and say where it is."""
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Wrote {path}")
