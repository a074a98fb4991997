"""Running every agent's model at once, by the fastest route that gives the loop's result."""
