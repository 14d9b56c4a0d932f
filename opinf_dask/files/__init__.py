"""Users' matrix files and tables, in and out.

`matrices` picks a format. Plain text goes to `delimited`, which finds the `blocks` of values, their
`separators` and their `margins`. `tables` reads points from `sheets` with `headers` and `units`.
`workbooks` turns a sheet into text for either. `advice` words the questions that they ask.
"""
