"""One server and several classes of customers."""
