"""The shortcuts of layers. See Note [Shortcuts]."""
