"""From a file to a `Log`.

`formats` opens any file as a `Sheet` of text cells, and `columns` picks the ones to read.
`arrivals` and `service` turn those cells into times, and `assembly` puts the result together.
"""
