"""The choice among the forms, and every threshold of size."""
