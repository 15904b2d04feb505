"""Optimizers that keep plain weights orthogonal."""
