"""Look for the best plan: a local climb, a global search with its bound, and verification."""
