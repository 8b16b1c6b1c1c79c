"""The upper level: assets, and a list of them as ports and matrices."""
