"""What the regressions share that are fitted at each time, and then smoothed."""
