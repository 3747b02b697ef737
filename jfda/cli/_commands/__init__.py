"""A module for each command, with two functions.

`needs(options)` names the columns that it uses, and `run(data, columns, options)` fits.
"""
