# Sourced by the other shell scripts: makes .venv and installs the pinned versions in a list.
# Usage: source scripts/environment.sh <requirements file>
cd "$(dirname "${BASH_SOURCE[0]}")/.."
if [ ! -x .venv/bin/pip ]; then
  "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    { echo "torch_snm needs Python 3.11 or newer. Set PYTHON to one." >&2; exit 1; }
  "${PYTHON:-python3}" -m venv .venv
fi
stamp=".venv/installed-$(basename "$1")"
wanted="$PWD $(cat pyproject.toml scripts/requirements*.txt | cksum)"
if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
  echo "Installing $1 into .venv" >&2
  .venv/bin/pip install --quiet --no-compile --requirement "$1" --editable .
  echo "$wanted" > "$stamp"
fi
# The install compiled nothing, so let Python keep the little that is imported.
unset PYTHONDONTWRITEBYTECODE
