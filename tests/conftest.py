"""Settings for all tests."""

import importlib.util
import os
import signal
from collections import defaultdict
from zlib import crc32

import pytest
from hypothesis import Phase, settings

# Shrinking a failure can take minutes of solves, and its numbers get no simpler to read.
settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("quick")

# A job in the background starts with Ctrl-C ignored, and the tests of it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

# The base install can be tested by itself, but `make test` and CI must never skip DOLFINx.
REQUIRED = os.environ.get("EPDE_REQUIRE_FEM") or os.environ.get("CI")
if not REQUIRED and importlib.util.find_spec("dolfinx") is None:
    collect_ignore = ["fem"]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Apply `quick_cases`. A hash of their names mixes the parameters, the same on every run."""
    families = defaultdict(list)
    for item in items:
        if marker := item.get_closest_marker("quick_cases"):
            families[item.function, *marker.args].append(item)
    for (_, count), cases in families.items():
        cases = [case for case in cases if not case.get_closest_marker("slow")]
        for case in sorted(cases, key=lambda case: crc32(case.name.encode()))[count:]:
            case.add_marker("slow")
