"""The central path of a market, and its prices' derivatives."""
