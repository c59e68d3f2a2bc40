"""The relying party: from TALs to validated payloads.

`validator` starts one run. Its `walk` begins at the trust anchors, which `anchors` fetches, and
goes down from CA to CA. `authorities` describes a CA, and `budgets` limits what it may cost.

`point_verification` checks the files of one CA's publication point, in a `pool` of processes, and
only those that have changed. `point_cache` keeps the results with the files, as the last good copy.

`accounting` judges those results by the date. It fills `validated_payloads`, which are written out
as JSON or CSV, and the report in `health`.
"""
