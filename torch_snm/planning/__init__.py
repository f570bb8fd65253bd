"""Which engines a problem gets, and which of their candidates is kept."""
