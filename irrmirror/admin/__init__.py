"""The work behind commands that set a node up or change it, where several packages have a part.

`settings_file` writes and edits the settings, and `source_tables` the sources in them. `sources`
loads, reloads and resumes a source. `founding` makes a repository, `own_keys` changes its keys, and
`trusted_keys` those that a mirror believes. `submitting`, `validating` and `auditing` prepare the
work of their commands. Nothing here prints.
"""
