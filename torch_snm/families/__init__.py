"""One file a family, and the table that lists them."""
