"""The user's functions as jaxprs: the passes over them, and the oracle that calls them."""
