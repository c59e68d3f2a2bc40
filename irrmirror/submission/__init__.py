"""How submissions reach a repository, and how their authors hear back.

`server` is the submit port. It hands each submission to the queue in `origination`, and sends the
confirmation back. `client` talks to a submit port, after `drafting` has added a timestamp and
signatures to a file of objects.

`mail_gateway` does the same for a mail message, and `mail_reply` writes a confirmation as mail.
`mailer` sends the notifications that wait in the outbox.
"""
