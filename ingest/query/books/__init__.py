"""Order books: the files that book() needs, and books() a day at a time."""
