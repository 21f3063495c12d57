"""The mathematics: linearised grids, filters, accuracy and placement. Arrays in, arrays out."""
