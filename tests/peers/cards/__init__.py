"""Right and wrong cards, each a proxy in front of a real one."""
