"""Everything that depends on PyTorch's insides, with one file for each feature that needs them."""
