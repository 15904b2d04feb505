"""Formulas in plain PyTorch. They know no backend and no autograd."""
