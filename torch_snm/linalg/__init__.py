"""Cholesky factors, and precision matrices behind one protocol."""
