"""What every result has: a status, a summary, bands and tests."""
