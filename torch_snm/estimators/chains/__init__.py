"""Many short Hamiltonian chains in lockstep."""
