"""Which rows a model is fitted to, and what its formula means in them."""
