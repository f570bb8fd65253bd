"""Gaussian approximations by iteration."""
