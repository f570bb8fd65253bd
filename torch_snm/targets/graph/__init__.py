"""A density recorded as a graph of torch calls, and what is read from that graph."""
