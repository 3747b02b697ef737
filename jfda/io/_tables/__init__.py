"""From cells to a table: find it, name its columns, and read them."""
