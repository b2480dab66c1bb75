"""The data, its validation and composition by ports. Knows neither Pyomo nor files."""
