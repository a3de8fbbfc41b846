"""From a file to a `Log`. `assembly` has the steps in their order.

`formats` opens any file as a `Sheet` of text cells, and `columns` picks the ones to read.
`arrivals` and `service` turn those cells into times, and `timeline` sorts them.
"""
