"""From a file to a `Log`. `reader` has the steps in their order.

`formats` opens any file as a `Sheet` of text cells, and `columns` picks the ones to read.
`arrivals` and `service` turn those cells into times, with the help of `dates`, `days` and `units`.
"""
