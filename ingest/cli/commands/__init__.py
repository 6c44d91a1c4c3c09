"""A function for each command. Its parameters are its flags, and its docstring is its help."""
