"""Studies: from a TOML file to a folder of stores, exports and a report, resumably.

`spec` reads the file. `plan` and `queries` check its training and its analyses before any solve.
`running` goes through the stages, and a `session` notes in the `record` which stores are current.
"""
