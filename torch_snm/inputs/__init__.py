"""Turning what users pass into checked tensors."""
