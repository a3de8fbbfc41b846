"""From a file to a `Log`. `reader` has the steps in their order.

`formats` and `records` open any file as a `Sheet` of text cells, and `roles` picks the columns to
read, by what `columns` makes of them. `requests` takes the rows of `selection`, and has `arrivals`
and `service` turn their cells into times, with the help of `dates`, `days` and `units`. `doubts`
then looks for signs that the log was misread.
"""
