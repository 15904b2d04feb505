"""What is built from the primitives of any backend. Nothing here knows autograd."""
