"""Log densities and their derivatives, behind one protocol."""
