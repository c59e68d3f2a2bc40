"""Downloads dumps, NRTMv4, VRP files and RRDP: by HTTP, HTTPS or FTP, or from a path. It blocks.

The `downloader` follows redirects, tries each of a host's `addresses`, and resumes a transfer that
breaks. It does so under `rules`, and at a `pace`. `http`, `ftp` and `paths` each make one request
and return a `response`. A long download shows its `progress` in `status`.
"""
