"""Settings for all tests."""

import importlib.util
import os

from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")

# The base install can be tested by itself, but `make test` and CI must never skip DOLFINx.
REQUIRED = os.environ.get("EPDE_REQUIRE_FEM") or os.environ.get("CI")
if not REQUIRED and importlib.util.find_spec("dolfinx") is None:
    collect_ignore = ["fem"]
