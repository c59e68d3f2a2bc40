"""What an operator does now and then.

`audit` judges the log again and compares it with what is stored, `audit_rows` checks each stored
row by itself, and `audit_report` holds what they find. `digest` sums a source up for comparing
mirrors. `evidence_export` packs a fork or a failure for a third party, who checks it with
`evidence_check`. `pruning` moves old history to an archive, and `backup` copies all that a node has
stored.
"""
