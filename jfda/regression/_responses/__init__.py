"""`function_on_scalar` and `function_on_function`."""
