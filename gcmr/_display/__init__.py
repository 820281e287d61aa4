"""Tables and pictures of given numbers."""
