"""Who is there, what each has announced, and how a site leaves."""
