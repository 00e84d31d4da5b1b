"""The entry points, and the way from a user's arguments to a problem and back."""
