"""The coordinator, sweeps and clusters: the only package that imports Ray."""
