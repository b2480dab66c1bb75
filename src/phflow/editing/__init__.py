"""Models for users to edit: `build`, `export` and `result_of`."""
