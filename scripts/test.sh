#!/usr/bin/env bash
# Runs the tests, after setting up .venv if needed. Arguments go to pytest.
# --all adds the notebooks, the benchmarks' quick modes and other slow tests.
set -euo pipefail
source "$(dirname "$0")/environment.sh" scripts/requirements-dev.txt
# Each worker has one core, which the idle threads of the other's BLAS would spin on.
OMP_NUM_THREADS=1 .venv/bin/pytest --quiet --numprocesses 2 --dist worksteal "$@"
if [[ "$*" =~ ^(--all.*)?$ ]] &&
  .venv/bin/python -c 'import sys, torch; sys.exit(not torch.cuda.is_available())'; then
  .venv/bin/pytest --quiet --device cuda "$@"
fi
