"""The one way in for a user's data, whatever holds them."""
