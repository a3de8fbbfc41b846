"""A queue whose arrival rate and servers change from one interval to the next."""
