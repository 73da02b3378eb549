"""accuracy = "map": the cheapest settings that draw the same map as the default ones."""
