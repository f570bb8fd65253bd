"""Statistics in, distribution out. This layer knows no model."""
