"""How a parametrization sits on a module: its class, state and shards. There is no mathematics."""
