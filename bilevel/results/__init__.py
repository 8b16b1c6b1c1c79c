"""What users get back: results, the cleared market, warnings and plots."""
