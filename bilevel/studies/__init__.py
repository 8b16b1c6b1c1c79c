"""The book's studies, tables and figures."""
