"""What every FPCA shares: its options, its convention and its result."""
