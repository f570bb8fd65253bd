"""Data, references and peers that the benchmark scripts share."""
