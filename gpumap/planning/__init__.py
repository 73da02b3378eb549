"""All that comes before the first tile: refusals, choices with their reasons, and estimates."""
