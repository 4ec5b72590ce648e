#!/bin/sh
# Create the virtual environment $VENV with DOLFINx and this checkout in it. `make setup` runs this.
# It exits with status 3 if the machine lacks something, and then says what to install.
set -eu
VENV=${VENV:-.venv}

# Run each candidate before trusting it: pyenv has shims for versions that are not active.
candidates() {
    if [ -n "${PYTHON:-}" ]; then
        echo "$PYTHON"
        return
    fi
    printf '%s\n' python3 python3.13 python3.12 python3.14 /usr/bin/python3
    for python in "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python \
        "$HOME"/.local/share/uv/python/cpython-3.*/bin/python; do
        echo "$python"
    done
}

# Print the first candidate that can make a venv, compile forms, and meets the condition $1.
find_python() {
    candidates | while read -r python; do
        "$python" -c "
import ensurepip, os, platform, sys, sysconfig
assert os.path.exists(sysconfig.get_path('include') + '/Python.h')
assert os.path.abspath(sys.prefix) != os.path.abspath(sys.argv[1])
$1" "$VENV" >/dev/null 2>&1 && echo "$python" && break
    done || true
}

HAS_DOLFINX="
from mpi4py import MPI
import dolfinx
assert sys.version_info >= (3, 11) and tuple(map(int, dolfinx.__version__.split('.')[:2])) >= (0, 9)"
TAKES_WHEEL="
assert sys.version_info >= (3, 12) and not sysconfig.get_config_var('Py_GIL_DISABLED')
assert (sys.platform, platform.machine()) == ('linux', 'x86_64')"

missing() {
    cat >&2 <<END
$1
  Debian 13:     sudo apt-get install $(xargs <docker/packages.txt)
  conda:         conda create -n epde -c conda-forge fenics-dolfinx && conda activate epde
  Linux x86-64:  a C compiler, and Python 3.12 or later with venv and headers (uv python install 3.13)
Then run make again. docs/install.md has more.
END
    exit 3
}

command -v "${CC:-cc}" >/dev/null || missing "DOLFINx compiles forms, but there is no C compiler."

if python=$(find_python "$HAS_DOLFINX") && [ -n "$python" ]; then
    echo "Using the DOLFINx of $python"
    "$python" -m venv --clear --system-site-packages "$VENV"
    # If that Python is itself in a venv, its packages are not system packages.
    packages="import sysconfig; print(sysconfig.get_path('purelib'))"
    echo "import site; site.addsitedir('$("$python" -c "$packages")')" \
        >"$("$VENV/bin/python" -c "$packages")/parent.pth"
    extra=fem-system
elif [ "${DOLFINX:-}" != system ] && python=$(find_python "$TAKES_WHEEL") && [ -n "$python" ]; then
    echo "Using $python and the DOLFINx wheel"
    "$python" -m venv --clear "$VENV"
    extra=fem
else
    missing "Found neither DOLFINx 0.9 or later, nor a Python that its wheel supports. Install one of:"
fi
"$VENV/bin/python" -m pip install --quiet --disable-pip-version-check --editable ".[$extra,test,lint,docs,bench]"
