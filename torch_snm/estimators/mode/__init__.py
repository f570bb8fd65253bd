"""Modes, and what derivatives at a mode say."""
