"""Who else there is, and the only ways to reach them."""
