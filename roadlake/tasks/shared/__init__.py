"""What several steps need: the time grid, the road network, the calendar, scores and text."""
