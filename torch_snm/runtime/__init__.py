"""Chunks, executors, progress and warnings. This layer knows no statistics."""
