#!/usr/bin/env bash
# Runs a slice of the tests on the newest releases that pip picks within pyproject.toml's bounds,
# after installing them in .venv-newest. Arguments replace the slice; --install only installs.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=.venv-newest
# The tests that lean hardest on torch and Pyro: private names, slopes at kinks, custom derivatives,
# the recorded graph, the distributions' contract and saved files; then whole fits of each kind.
slice=(
  tests/runtime/test_internals.py
  tests/special
  tests/targets
  tests/distributions
  tests/pyro_guide/test_saving.py
  tests/reporting/test_export.py
  tests/estimators/test_mode.py
  tests/families/test_whole_guides.py
  tests/chains/test_mcmc.py
  tests/pyro_guide/test_guide.py
)

wanted="$PWD $(date +%F) $(cksum < pyproject.toml)"
if [ "$(cat $venv/installed 2>/dev/null)" != "$wanted" ]; then
  if [ ! -e $venv/installed ] && (($(df -Pk . | awk 'NR == 2 { print $4 }') < 8000000)); then
    echo "$venv needs 8 GB of free disk, since pip picks a CUDA build of torch." >&2
    exit 1
  fi
  echo "Installing the newest releases into $venv" >&2
  "${PYTHON:-python3}" -m venv $venv
  # The package itself is read from this folder, so this can run beside the install into .venv.
  $venv/bin/python - > $venv/requirements.txt <<'PYTHON'
import tomllib
with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = project["optional-dependencies"]
print(*project["dependencies"], *extras["arviz"], *extras["pandas"], *extras["plot"], sep="\n")
PYTHON
  $venv/bin/pip install --quiet --upgrade --no-compile --requirement $venv/requirements.txt \
    mpmath pytest pytest-xdist
  echo "$wanted" > $venv/installed
fi
[ "${1:-}" = --install ] && exit

# The install compiled nothing, so let Python keep the little that the tests import.
unset PYTHONDONTWRITEBYTECODE
# Processes that the tests start must find the package too.
export PYTHONPATH="$PWD${PYTHONPATH:+:$PYTHONPATH}"
$venv/bin/python -c 'import torch; print("torch", torch.__version__)'
OMP_NUM_THREADS=1 $venv/bin/pytest --quiet --numprocesses 2 --dist worksteal "${@:-${slice[@]}}"
