"""From each format to cells, typed columns or named arrays."""
