"""What all parts share: pytrees, statuses, checks of users' arrays, compiling and progress."""
