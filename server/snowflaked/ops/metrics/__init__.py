"""A collector for each room. The rooms count in plain integers, and these read them at a scrape."""
