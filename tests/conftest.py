"""Settings for all tests."""

import importlib.util
import os
import signal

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
