"""Everything that reads a user's file or table, and refuses what it does not understand."""
