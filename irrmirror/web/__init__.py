"""The HTTP port. It only ever reads.

The `server` listens, and `routing` runs each handler on a thread and words its errors. `answers`
makes the reports, which the `api` gives as JSON and `pages` as HTML, with a `plot`. `openapi`
describes the API. Beside them are the stream of `events`, the `metrics`, the `vrps`, and published
`files`.
"""
