"""Finding the boxes that overlap and the cells that hold points, on any rank."""
