"""How work runs: precision, compiling, records, chunks, devices and files."""
