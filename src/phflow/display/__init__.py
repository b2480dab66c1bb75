"""Tables, plots and the side-by-side page."""
