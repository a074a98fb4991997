"""Reading tables and graphs from files, as people save them."""
