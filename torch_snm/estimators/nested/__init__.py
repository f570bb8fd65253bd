"""A few shared coordinates on their marginal density, and many local ones given those."""
