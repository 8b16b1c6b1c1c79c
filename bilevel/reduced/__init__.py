"""The reduced engine: the smoothed problem in the storage's variables alone."""
