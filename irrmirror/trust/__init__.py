"""OpenPGP: who signed this, and was their key good at the time?

`packets` takes armor and inline messages apart, `signatures` reads signatures, and `certificates`
reads a key's dates and strength. `verification` holds the one policy and leaves the arithmetic to
`sequoia`, in-process, or to `gpg` for the few cases that Sequoia cannot judge. `precomputed` keeps
arithmetic that another process has done ahead. `signing` signs with the node's own key.

`anchors` keeps track of which keys speak for a repository (RFC 5011). `passwords` checks the other
kind of credential.
"""
