"""What the commands, the API and the pages tell: typed values that become JSON at the edge.

There is one module for each subject: `status`, `rpki`, `objects`, `filters`, `transactions` and
`upkeep`. The OpenAPI description is generated from these classes.

Field names are JSON keys, which scripts rely on. Add fields, and never rename or remove one.
"""
