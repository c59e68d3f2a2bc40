"""The `check` command's tests, with the levels of monitoring plug-ins.

`choosing` picks one of two. `local` tests a node through its files and its database, and `remote`
through its HTTP port. Both judge its status report by the rules in `results`.
"""
