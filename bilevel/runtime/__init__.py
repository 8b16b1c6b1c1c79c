"""Cores, child processes, progress and files: what any long computation needs."""
