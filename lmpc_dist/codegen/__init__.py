"""A stored controller as C99, and the checks of that C against Python."""
