"""A few shared coordinates on their collapsed density, and many local ones given those."""
