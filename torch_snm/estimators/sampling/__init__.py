"""Weighted draws of a posterior, and what they show."""
