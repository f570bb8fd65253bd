#!/usr/bin/env bash
# Runs the tests, after setting up .venv if needed. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/environment.sh" scripts/requirements-dev.txt
.venv/bin/pytest --quiet --numprocesses 2 "$@"
if [ $# -eq 0 ] && .venv/bin/python -c 'import sys, torch; sys.exit(not torch.cuda.is_available())'; then
  .venv/bin/pytest --quiet --device cuda
fi
