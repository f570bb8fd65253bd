"""A Pyro model as a target, and the guide."""
