"""The second stage: the rectangles on a sheet, each with its titles, its header and its row of units."""
