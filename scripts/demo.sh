#!/usr/bin/env bash
# Fits the bioassay example, after setting up .venv if needed.
set -euo pipefail
source "$(dirname "$0")/environment.sh" scripts/requirements.txt
exec .venv/bin/python scripts/demo.py "$@"
