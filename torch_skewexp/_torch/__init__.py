"""What ties the package to PyTorch's insides: its private names and its precision switches."""
