"""The ways to fit a problem. Each gives candidates, with their reports."""
