"""Many weighted fits at once, for the smoothers that iterate on their weights."""
