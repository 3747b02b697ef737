"""From a table, or named arrays, to curves."""
