"""A Pyro model as a log density."""
